"""Trains the start from which a new home fine-tunes (He, 6.2), or a baseline (6.3.2).

`pretrained` is the thesis's aggregated learning: the same examples without an inner loop. `alone`
learns nothing from the sources: each home trains from random weights (figure 6-4).

With another `algorithm` than FedAvg, each source of `federated_tmaml` takes `local_steps` steps on
its meta-loss, as in Per-FedAvg (Fallah et al. 2020), and that algorithm merges the changes.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax

from meterax.common.data.calendar import WallClock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.common.hardware import compiled_once
from meterax.common.parallel import Clients, Engine, as_models
from meterax.common.settings import warn_unused
from meterax.common.training.descent import annealed
from meterax.common.training.fitting import Tunable, Validation, fit
from meterax.common.training.loop import Monitor, claim
from meterax.federated.algorithms.fedavg import fedavg
from meterax.federated.federation import count_traffic
from meterax.federated.recipe import FederatedFit, fit_federated
from meterax.forecasting.covariates import covariate_rows
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.in_home import Transfer, learned_rates
from meterax.forecasting.networks.base import ForecastNetwork, forecast_network
from meterax.forecasting.networks.published import CNN, FCN
from meterax.forecasting.task import ForecastTask, untrainable
from meterax.forecasting.training import FittedForecaster, require_temperature_unit
from meterax.meta.coldstart.settings import (
    DEFAULT_METHOD,
    FEDERATED_METHODS,
    ColdStartSettings,
    check_method,
    coldstart_settings,
)
from meterax.meta.coldstart.task import ColdStartTask, check_history_days, split_sources
from meterax.meta.maml import MetaLearning

_VALIDATIONS, _RATES = 10, "--rate or --inner_rate"
_RATE_FACTORS = (0.1, 0.3, 1.0, 2.0)
_MOST_LOOKBACK, _FEDAVG_AVERAGING = 96, 0.1


def fit_coldstart(
    readings: Readings,
    history_days: int = 1,
    method: str = DEFAULT_METHOD,
    settings: ColdStartSettings | None = None,
    *,
    horizon: int = 1,
    validation_meters: Sequence[str] | None = None,
    targets: Readings | None = None,
    seed: int | None = None,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedForecaster:
    """Trains a forecaster that adapts to any home that it is given. Cut off any test span first.

    Args:
        readings: the sources and the validation homes.
        history_days: how much a new home is expected to have.
        method: a name in `METHODS`.
        settings: by default, the `default` preset.
        horizon: steps to forecast.
        validation_meters: those that choose the best round. By default, a random quarter. Under
            `epsilon` none does, and all meters are sources.
        targets: the new homes' histories, on the same grid. Only `fedavg` reads them.
        seed: fixes the result. By default it is 0, and under `epsilon` the noise is secret. A
            private training with a given seed is a study, and its model records no ε.
        engine: the hardware of the federated methods.
        monitor: checkpoints and progress.
    """
    settings, engine = settings or coldstart_settings(method), engine or Engine()
    check_method(method, settings)
    seed = settings.seed_or_default(seed)
    monitor = claim(monitor, locals())
    check_history_days(history_days)
    sources, validation, left_out = readings, None, dict[str, str]()
    if not settings.private:
        left_out = untrainable(readings, history_days + 1)
        usable = readings.without(left_out)
        sources, validation = _split(usable, validation_meters, history_days, seed or 0)
    if method == "fedavg":
        if targets is None:
            raise MeteraxError(
                "fedavg trains among the new homes. Give their histories as targets."
            )
        sources = targets
    wall = WallClock.of(readings)
    task = _task(method, settings, history_days, wall, horizon)
    network, transfer = task.forecasting.network, task.transfer
    assert transfer
    if settings.private:
        require_temperature_unit(sources, network)

    def homes(readings: Readings) -> Clients:
        load = wall.load(readings)
        return task.forecasting.homes(load, load.shape[1], covariate_rows(network, readings, wall))

    rates = np.array([transfer.rate])
    if not settings.transfer_rate:
        rates = settings.inner_rate * np.array(_RATE_FACTORS)
    validating = homes(validation).data if validation else None
    held_out = task.validation_clients(validating, rates[::2]) if validating else None
    fitted = _fit(method, settings, task, homes(sources), held_out, seed, engine, monitor)
    models = as_models(fitted.params)
    if validating:
        clients = engine.place(task.validation_clients(validating, rates))
        score = compiled_once(functools.partial(Validation().losses, task, engine))
        losses = np.nan_to_num(score(models, clients)[0], nan=np.inf)
        transfer = transfer._replace(rate=float(rates[losses.argmin()]))
    forecaster = Forecaster(
        network,
        jax.device_get(models),
        timezone=readings.timezone,
        transfer=transfer,
        learned=sources.wall_span if fitted.history else None,
        spent=fitted.spent,
    )
    traffic = count_traffic(fitted.history, fitted.params)
    return FittedForecaster(
        forecaster, fitted.history, traffic, left_out, guarantee=fitted.guarantee
    )


def _split(
    readings: Readings, validation_meters: Sequence[str] | None, history_days: int, seed: int
) -> tuple[Readings, Readings]:
    """Returns the sources and the validation homes."""
    if validation_meters is None:
        validation_meters = split_sources(readings.meters, seed)[1]
    meters, validating = np.array(readings.meters), np.isin(readings.meters, validation_meters)
    if validating.all() or not validating.any():
        raise MeteraxError(
            f"Meta-training needs a source and a validation home, each with {history_days + 1} "
            "days of readings. Give more meters."
        )
    sources, validation = meters[~validating].tolist(), meters[validating].tolist()
    return readings.select(sources), readings.select(validation)


def _task(
    method: str, settings: ColdStartSettings, history_days: int, wall: WallClock, horizon: int
) -> ColdStartTask:
    if history_days * wall.per_day < 2:
        raise MeteraxError(
            "Too little history: one reading leaves a new home no pair to adapt on. "
            "Give more --history_days, or a shorter --step."
        )
    network = coldstart_network(settings, wall.per_day, horizon)
    forecasting = ForecastTask(network, wall.first_slot, settings.batch_size)
    steps = settings.transfer_steps * (method != "fedavg")
    rate = settings.transfer_rate or settings.inner_rate
    transfer = Transfer(steps, rate, settings.gradient_clip, settings.summed)
    learns_rates = settings.learn_rates and method.endswith("tmaml")
    return ColdStartTask(forecasting, settings, history_days, transfer, learns_rates)


def _fit(
    method: str,
    settings: ColdStartSettings,
    task: ColdStartTask,
    sources: Clients,
    held_out: Clients | None,
    seed: int | None,
    engine: Engine,
    monitor: Monitor,
) -> FederatedFit:
    key, population = jax.random.key(seed or 0), len(sources.sizes)
    every = settings.validate_every or math.ceil(settings.rounds / _VALIDATIONS)
    settings = dataclasses.replace(settings, validate_every=every)
    given: dict[str, Any] = {"held_out": held_out, "monitor": monitor, "rates": _RATES}
    if method not in FEDERATED_METHODS:
        settings = settings.without_federation(method)
        if method == "alone":
            return FederatedFit(task.init(key), [])
        make = functools.partial(meta_trainer, method, population=population)
        trainer = Tunable.of(make, settings, "rate", "inner_rate")
        pooled = fit(task, trainer, sources, key, settings.rounds, every=every, **given)
        return FederatedFit(pooled.params, pooled.history)

    given |= {"study": seed is not None, "engine": engine}
    if method == "fedavg":
        settings = dataclasses.replace(settings, averaging=settings.averaging or _FEDAVG_AVERAGING)
        optimizer = optax.sgd(settings.inner_rate)
        optimizer = settings.clipped(optimizer) if settings.clip_inner else optimizer
        return fit_federated(task, sources, key, settings, optimizer=optimizer, **given)
    meta = meta_trainer(method, settings, population)
    if settings.algorithm == "fedavg":
        # One step at rate 1 makes a home's change its meta-gradient, for the outer optimiser.
        settings = dataclasses.replace(settings, local_steps=1)
        given["optimizer"] = optax.sgd(1)
        given["build"] = lambda setup: fedavg(setup.local, setup.federation, meta.optimizer)
    return fit_federated(meta.adapting(task), sources, key, settings, **given)


def coldstart_network(settings: ColdStartSettings, per_day: int, horizon: int) -> ForecastNetwork:
    if settings.architecture not in ("fcn", "cnn"):
        warn_unused(settings, ("lookback", "clock"), "Only fcn and cnn can be told what to read")
        units = settings.units * (settings.units != ColdStartSettings.units)
        return forecast_network(settings.architecture, per_day, horizon, units)
    lookback = settings.lookback or min(per_day, _MOST_LOOKBACK)
    network, layers = (CNN, 1) if settings.architecture == "cnn" else (FCN, 2)
    return network(per_day, horizon, lookback, (settings.units,) * layers, settings.clock)


def meta_trainer(method: str, settings: ColdStartSettings, population: int) -> MetaLearning:
    """Returns the inner and the outer loop, for so many sources."""
    limit, tasks = settings.gradient_clip, settings.cohort_of(population)
    adam = settings.optimizer == "adam"
    outer = optax.chain(
        optax.scale(tasks if settings.summed else 1.0),
        optax.clip_by_global_norm(limit) if limit else optax.identity(),
        optax.adam(annealed(settings.rate, settings.rounds)) if adam else optax.sgd(settings.rate),
    )
    return MetaLearning(
        outer,
        tasks,
        inner_rate=functools.partial(learned_rates, settings.inner_rate),
        inner_steps=settings.inner_steps * (method != "pretrained"),
        first_order=settings.first_order,
        inner_clip=limit * settings.clip_inner,
    )
