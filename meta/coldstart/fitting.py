"""Trains the start from which a new home fine-tunes (He, 6.2), or a baseline (6.3.2).

`pretrained` is the thesis's aggregated learning: the same examples without an inner loop. `alone`
learns nothing from the sources: each home trains from random weights (figure 6-4).
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
import optax

from meterax.common.data.calendar import WallClock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, Engine, as_models
from meterax.common.programs import compiled_once
from meterax.common.settings import check_choice, warn_unused
from meterax.common.training.descent import annealed
from meterax.common.training.fitting import Fit, Validation, fit
from meterax.common.training.loop import Monitor, claim
from meterax.common.training.task import Trainer
from meterax.common.training.tunable import Tunable
from meterax.federated.algorithms.averaging import averaged
from meterax.federated.algorithms.fedavg import fedavg
from meterax.federated.traffic import count_traffic
from meterax.federated.trainer import Federated
from meterax.forecasting.covariates import covariate_rows
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.in_home import Transfer, learned_rates
from meterax.forecasting.networks.base import ForecastNetwork, forecast_network
from meterax.forecasting.networks.published import CNN, FCN
from meterax.forecasting.task import ForecastTask, untrainable
from meterax.forecasting.training import FittedForecaster
from meterax.meta.coldstart.roles import check_history_days, split_sources
from meterax.meta.coldstart.settings import (
    DEFAULT_METHOD,
    METHODS,
    ColdStartSettings,
    coldstart_settings,
)
from meterax.meta.coldstart.task import ColdStartTask
from meterax.meta.maml import MetaLearning

_VALIDATIONS = 10
_RATE_FACTORS = (0.1, 0.3, 1.0, 2.0)
_LOCAL_STEPS, _MOST_LOOKBACK = 5, 96


def fit_coldstart(
    readings: Readings,
    history_days: int = 1,
    method: str = DEFAULT_METHOD,
    settings: ColdStartSettings | None = None,
    *,
    horizon: int = 1,
    validation_meters: Sequence[str] | None = None,
    targets: Readings | None = None,
    seed: int = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedForecaster:
    """A forecaster that adapts to any home that it is given. Cut off any test span first.

    Args:
        readings: the sources and the validation homes.
        history_days: how much a new home is expected to have.
        method: a name in `METHODS`.
        settings: by default, the `default` preset.
        horizon: steps to forecast.
        validation_meters: those that choose the best round. By default, a random quarter.
        targets: the new homes' histories, on the same grid. Only `fedavg` reads them.
        seed: fixes the result.
        engine: the hardware of the federated methods.
        monitor: checkpoints and progress.
    """
    check_choice("method", method, METHODS)
    settings, engine = settings or coldstart_settings(method), engine or Engine()
    monitor = claim(monitor, locals())
    check_history_days(history_days)
    left_out = untrainable(readings, history_days + 1)
    usable = tuple(meter for meter in readings.meters if meter not in left_out)
    named = split_sources(usable, seed)[1] if validation_meters is None else validation_meters
    validating = np.isin(usable, named)
    if validating.all() or not validating.any():
        raise MeteraxError(
            f"Meta-training needs a source and a validation home, each with {history_days + 1} "
            "days of readings. Give more meters."
        )
    wall = WallClock.of(readings)
    if history_days * wall.per_day < 2:
        raise MeteraxError(
            "Too little history: one reading leaves a new home no pair to adapt on. "
            "Give more --history_days, or a shorter --step."
        )
    sources, judges = (
        readings.select(np.array(usable)[rows].tolist()) for rows in (~validating, validating)
    )
    if method == "fedavg":
        if targets is None:
            raise MeteraxError(
                "fedavg trains among the new homes. Give their histories as targets."
            )
        sources = targets
    network = coldstart_network(settings, wall.per_day, horizon)
    forecasting = ForecastTask(network, wall.first_slot, settings.batch_size)

    def homes(readings: Readings) -> Clients:
        load = wall.load(readings)
        return forecasting.homes(load, load.shape[1], covariate_rows(network, readings, wall))

    rates = (
        np.array([settings.transfer_rate])
        if settings.transfer_rate
        else settings.inner_rate * np.array(_RATE_FACTORS)
    )
    steps = settings.transfer_steps * (method != "fedavg")
    transfer = Transfer(steps, rates[0], settings.gradient_clip, settings.summed)
    learns_rates = settings.learn_rates and method.endswith("tmaml")
    task = ColdStartTask(forecasting, settings, history_days, transfer, learns_rates)
    make = functools.partial(
        coldstart_trainer, method, population=len(sources.meters), engine=engine
    )
    trainer = Tunable.of(make, settings, "rate", "inner_rate")
    judging = homes(judges).data
    last_judges = trainer.engine.place(task.judges(judging, rates))
    if method == "alone":
        fitted = Fit(as_models(task.init(jax.random.key(seed))), [], None)
    else:
        fitted = fit(
            task,
            trainer,
            homes(sources),
            jax.random.key(seed),
            settings.rounds,
            held_out=task.judges(judging, rates[::2]),
            every=-(-settings.rounds // _VALIDATIONS),
            monitor=monitor,
            rates="--rate or --inner_rate",
        )
    losses = compiled_once(functools.partial(Validation().losses, task, trainer.engine))(
        fitted.models, last_judges
    )
    transfer = transfer._replace(rate=float(rates[np.nan_to_num(losses[0], nan=np.inf).argmin()]))
    forecaster = Forecaster(
        network,
        fitted.models,
        timezone=readings.timezone,
        transfer=transfer,
        learned=sources.wall_span if fitted.history else None,
    )
    return FittedForecaster(
        forecaster, fitted.history, count_traffic(fitted.history, fitted.params), left_out
    )


def coldstart_network(settings: ColdStartSettings, per_day: int, horizon: int) -> ForecastNetwork:
    if settings.architecture not in ("fcn", "cnn"):
        warn_unused(settings, ("lookback", "clock"), "Only fcn and cnn can be told what to read")
        units = settings.units * (settings.units != ColdStartSettings.units)
        return forecast_network(settings.architecture, per_day, horizon, units)
    lookback = settings.lookback or min(per_day, _MOST_LOOKBACK)
    network, layers = (CNN, 1) if settings.architecture == "cnn" else (FCN, 2)
    return network(per_day, horizon, lookback, (settings.units,) * layers, settings.clock)


def coldstart_trainer(
    method: str, settings: ColdStartSettings, population: int, engine: Engine
) -> Trainer:
    if not method.startswith("fed"):
        settings = settings.without_federation(method)
    federation = settings.federation(min(settings.cohort, population), engine)
    limit = settings.gradient_clip
    clip = optax.clip_by_global_norm(limit) if limit else optax.identity()
    if method == "fedavg":
        optimizer = optax.sgd(settings.inner_rate)
        optimizer = optax.chain(clip, optimizer) if settings.clip_inner else optimizer
        return Federated(
            lambda *parts: averaged(fedavg(*parts)), federation, optimizer, _LOCAL_STEPS
        )
    adam = settings.optimizer == "adam"
    outer = optax.chain(
        optax.scale(federation.cohort if settings.summed else 1.0),
        clip,
        optax.adam(annealed(settings.rate, settings.rounds)) if adam else optax.sgd(settings.rate),
    )
    meta = MetaLearning(
        outer,
        federation.cohort,
        inner_rate=functools.partial(learned_rates, settings.inner_rate),
        inner_steps=settings.inner_steps * (method != "pretrained"),
        first_order=settings.first_order,
        inner_clip=limit * settings.clip_inner,
    )
    return meta.federated(federation) if method == "federated_tmaml" else meta
