"""Trains the start from which a new home fine-tunes (He, 6.2), or one of its rivals (6.3.2).

`pretrained` is the thesis's aggregated learning: the same examples without an inner loop.
Validation rehearses a new home, with its transfer, for every method alike.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.readings import Readings
from meterax.common.data.wall_clock import WallClock
from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Monitor, train
from meterax.common.training.schedules import annealed
from meterax.federated.averaging import averaged
from meterax.federated.clients import Clients
from meterax.federated.cohorts import sample_cohort
from meterax.federated.engine import Engine, take
from meterax.federated.fedavg import fedavg
from meterax.federated.forecasters.fitting import FittedForecaster, untrainable
from meterax.federated.forecasters.traffic import count_traffic
from meterax.federated.local import LocalTraining
from meterax.federated.rounds import Algorithm, Federation, Info, as_models
from meterax.forecasting.cnn import CNN
from meterax.forecasting.fcn import FCN
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.task import Home, Task
from meterax.forecasting.transfer import Transfer, learned_rates, pairs_loss
from meterax.meta.coldstart.episodes import Episodes
from meterax.meta.coldstart.roles import check_history_days, split_sources
from meterax.meta.coldstart.settings import DEFAULT_METHOD, ColdStartSettings, coldstart_settings
from meterax.meta.maml import MAML

_VALIDATIONS, _VALIDATION_EPISODES = 10, 512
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
    usual = coldstart_settings(method)
    settings, engine = settings or usual, engine or Engine()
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
    task = Task(build_model(settings, wall.per_day, horizon), wall.first_slot)
    if history_days * wall.per_day < 2:
        raise MeteraxError(
            "Too little history: one reading leaves a new home no pair to adapt on. "
            "Give more --history_days, or a shorter --step."
        )
    episodes = Episodes(task, settings, history_days)
    load = wall.load(readings.select(usable))
    training = load[~validating]
    if method == "fedavg":
        if targets is None:
            raise MeteraxError(
                "fedavg trains among the new homes. Give their histories as targets."
            )
        training = wall.load(targets)
    clients = Clients(*task.homes(training, training.shape[1]))
    judges = task.homes(load[validating], load.shape[1])[0]

    algorithm = build_algorithm(method, episodes, len(training), engine)
    steps = settings.transfer_steps * (method != "fedavg")
    transfer = Transfer(steps, 0.0, settings.gradient_clip, settings.summed)
    rates = settings.inner_rate * np.array(_RATE_FACTORS)
    rates = np.array([settings.transfer_rate]) if settings.transfer_rate else rates

    def losses(params: Any, judges: Home, rates: np.ndarray) -> jax.Array:
        judge = functools.partial(_validation_loss, episodes, params, judges)
        return jax.lax.map(lambda rate: judge(transfer._replace(rate=rate)), jnp.array(rates))

    def validate(state: Any, data: tuple[Clients, Home]) -> tuple[Any, jax.Array]:
        models = algorithm.models(state)
        return models, losses(take(models, 0), data[1], rates[::2]).min(keepdims=True)

    init_key, train_key = jax.random.split(jax.random.key(seed))
    data = (
        (engine.place(clients), engine.replicate(judges))
        if method.startswith("fed")
        else jax.device_put((clients, judges))
    )
    start = task.network.initial_params(init_key)
    if settings.learn_rates and method.endswith("tmaml"):
        start["rates"] = optax.tree.zeros_like(start["params"])
    state = jax.jit(algorithm.init)(start, data[0])
    _, models, history = train(
        lambda key, state, data: algorithm.step(key, state, data[0]),
        *(state, data, train_key, settings.rounds, -(-settings.rounds // _VALIDATIONS)),
        *(validate, monitor),
    )
    params = take(models := jax.device_get(models), 0)
    traffic = count_traffic(history, params, "--rate or --inner_rate")
    found = jax.jit(functools.partial(losses, rates=rates))(params, judges)
    transfer = transfer._replace(rate=float(rates[np.nan_to_num(found, nan=np.inf).argmin()]))
    forecaster = Forecaster(task.network, models, timezone=readings.timezone, transfer=transfer)
    return FittedForecaster(forecaster, history, traffic, left_out)


def build_model(settings: ColdStartSettings, per_day: int, horizon: int) -> FCN:
    lookback = settings.lookback or min(per_day, _MOST_LOOKBACK)
    network, layers = (CNN, 1) if settings.architecture == "cnn" else (FCN, 2)
    return network(per_day, horizon, lookback, (settings.units,) * layers, settings.clock)


def build_algorithm(method: str, episodes: Episodes, population: int, engine: Engine) -> Algorithm:
    settings, loss = episodes.settings, functools.partial(pairs_loss, episodes.task.network)
    federation = Federation(min(settings.cohort, population), settings.network, engine)
    limit = settings.gradient_clip
    clip = optax.clip_by_global_norm(limit) if limit else optax.identity()
    if method == "fedavg":
        optimizer = optax.chain(clip, optax.sgd(settings.inner_rate))
        local = LocalTraining(lambda p, b, _: loss(p, b), episodes.pairs, optimizer, _LOCAL_STEPS)
        return averaged(fedavg(local, federation))

    adam = settings.optimizer == "adam"
    outer = optax.chain(
        optax.scale(federation.cohort if settings.summed else 1.0),
        clip,
        optax.adam(annealed(settings.rate, settings.rounds)) if adam else optax.sgd(settings.rate),
    )
    steps = settings.inner_steps * (method != "pretrained")
    rates = functools.partial(learned_rates, settings.inner_rate)
    maml = MAML(loss, outer, rates, steps, settings.first_order, limit)
    if method == "federated_tmaml":
        # One step at rate 1 makes a home's change its meta-gradient.
        local = LocalTraining(lambda p, b, _: maml.task_loss(p, b), episodes.training, optax.sgd(1))
        return fedavg(local, federation, outer)

    def step(key: jax.Array, state: Any, clients: Clients) -> tuple[Any, Info]:
        keys = jax.random.split(key, federation.cohort + 1)
        rows = sample_cohort(keys[0], np.zeros(population, int), np.array([federation.cohort]))
        drawn = jax.lax.map(
            lambda pair: episodes.training(pair[0], *take(clients, pair[1])), (keys[1:], rows)
        )
        state, info = maml.step(state, drawn)
        loss_sum, updates, dropped = (federation.cohort * count for count in info)
        return state, Info(loss_sum, updates, dropped, lost=0, messages=0)

    return Algorithm(lambda params, _: maml.init(params), step, lambda s: as_models(s.params))


def _validation_loss(episodes: Episodes, params: Any, homes: Home, transfer: Transfer) -> jax.Array:
    """The mean query loss after transfer, always on the same rehearsals."""
    model = episodes.task.network

    def loss(number: jax.Array) -> jax.Array:
        key = jax.random.fold_in(jax.random.key(0), number)
        support, query = episodes.rehearsal(key, take(homes, number % len(homes.stop)))
        return pairs_loss(model, transfer.adapt(model, params, support), query)

    return jax.lax.map(loss, jnp.arange(_VALIDATION_EPISODES)).mean()
