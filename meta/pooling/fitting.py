"""Puts windows into pools, in one of the ways of table II, and trains a forecaster for each."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.screening import require_some_left
from meterax.common.data.splits import validation_index
from meterax.common.data.wall_clock import WallClock
from meterax.common.store.models import network_fields
from meterax.common.training.loop import Monitor, Record
from meterax.federated.engine import Engine, take
from meterax.federated.forecasters.fitting import untrainable
from meterax.federated.forecasters.traffic import count_traffic
from meterax.forecasting.clusters import weekday_profiles
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.pools.pooled_lstm import PooledLSTM
from meterax.forecasting.pools.stacked_lstm import StackedLSTM
from meterax.forecasting.pools.varde import VaRDE
from meterax.forecasting.task import Task
from meterax.meta.pooling import customers, routers
from meterax.meta.pooling.forecasters import Data, PoolTraining
from meterax.meta.pooling.pools import Pools, Windows, has_window
from meterax.meta.pooling.settings import (
    DEFAULT_METHOD,
    PoolingSettings,
    find_method,
    pooling_settings,
)

_USUAL_POOLS, _PATCHES_IN_A_DAY = 8, 8
_SAMPLE, _ROUTED_AT_ONCE = 4096, 512
_PERSONAL = ("home", "random")


class FittedPools(NamedTuple):
    """What training leaves.

    Attributes:
        forecaster: the result. A temporal method's holds router and forecasters.
        history: of the pools' own training; `step` counts the batches of all stages of phase 2.
        left_out: the reason for each meter that was not trained on.
        sizes: the training windows in each pool.
        bic: for each number of pools that VaRDE tried.
        sample: for a temporal method, some training windows as the router reads them.
    """

    forecaster: Forecaster
    history: list[Record]
    left_out: dict[str, str]
    sizes: list[int]
    bic: dict[int, float]
    sample: np.ndarray | None = None


def fit_pooling(
    readings: Readings,
    horizon: int = 1,
    method: str = DEFAULT_METHOD,
    settings: PoolingSettings | None = None,
    *,
    validation_from: clock.Stamp | None = None,
    seed: int = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedPools:
    """Trains on all of `readings` in one place. Cut off any test span first.

    The arguments are those of `meterax.federated.fit_forecaster`.
    """
    recipe, settings = find_method(method), settings or pooling_settings(method)
    engine, monitor = engine or Engine(), monitor or Monitor()
    first = validation_index(readings, validation_from)
    left_out = _screen(readings.between(0, first), settings)
    readings = readings.select([meter for meter in readings.meters if meter not in left_out])
    wall = WallClock.of(readings)
    load, stop = wall.load(readings), int(wall.index(readings.edges[[first]])[0])
    # Random pools tell their homes apart as published, and a pool of one home has no need to.
    known = readings.meters if settings.identified and recipe.pooling not in _PERSONAL else ()
    model = _model(settings, wall.per_day, horizon).clone(homes=len(known) + 1 if known else 0)
    identifiers, anonymous = np.arange(len(load)) + 1, 1 - settings.identified if known else 0
    windows = Windows.of(Task(model, wall.first_slot), load, stop)
    spans = windows.numbers(model.lookback)
    router_key, train_key = jax.random.split(jax.random.key(seed))
    forecaster = Forecaster(model, None, timezone=readings.timezone, known=known)
    found = functools.partial(FittedPools, left_out=left_out)

    def train_pools(model: StackedLSTM, labels: Any, count: int, identifiers: Any) -> Any:
        learned, judged = (Pools.of(*span, count) for span in zip(spans, labels, strict=True))
        training = PoolTraining(model, settings, count, recipe.meta, engine, anonymous)
        data = Data(windows, learned, judged, identifiers)
        params, history = training.run(train_key, data, monitor)
        count_traffic(history, None, "--rate")
        return params, history, learned.sizes.tolist()

    if recipe.temporal:
        sizes: Any = {"pools": routers.pool_counts(settings)[-1], "latent": settings.latent}
        sizes["router_units"] = settings.router_units * (recipe.pooling == "varde")
        pooled = PooledLSTM(**network_fields(model), **sizes)
        placed = jax.device_put(windows)
        router, sample = _fit_router(router_key, pooled, placed, spans[0], settings, monitor)
        pooled = pooled.clone(pools=routers.count_pools(router.params))
        labels = [_route(pooled, router.params, placed, numbers, engine) for numbers in spans]
        params, history, sizes = train_pools(model, labels, pooled.pools, identifiers)
        params = take({"params": {"router": router.params, "forecasters": params["params"]}}, None)
        forecaster = dataclasses.replace(forecaster, network=pooled, params=params)
        return found(forecaster, history, sizes=sizes, bic=router.bic, sample=sample)

    count, clusters = min(settings.pools or _USUAL_POOLS, len(load)), None
    groups = np.arange(len(load)) * (recipe.pooling == "home")
    if recipe.pooling == "random":
        groups = customers.pool_at_random(len(load), count, seed)
        identifiers = pd.Series(groups).groupby(groups).cumcount().to_numpy()
        model = model.clone(homes=int(identifiers.max()) + 1)
    elif recipe.pooling in ("ahc", "kmeans"):
        profiles = weekday_profiles(load, stop, wall.per_day, wall.first_slot)
        groups, clusters = customers.pool_by_profile(profiles, recipe.pooling, count, seed)
    labels = [groups[windows.home(numbers)] for numbers in spans]
    params, history, sizes = train_pools(model, labels, int(groups.max()) + 1, identifiers)
    own: dict[str, Any] = {}
    if clusters:
        own = {
            "clusters": clusters,
            "members": dict(zip(readings.meters, groups.tolist(), strict=True)),
        }
    elif recipe.pooling in _PERSONAL:
        own = {"meters": readings.meters, "scales": windows.scale}
    if recipe.pooling == "random":  # Each home gets its pool's network, with its identifier alone.
        params, own["network"] = take(params, groups), model.clone(homes=1)
        params["params"]["homes"] = params["params"]["homes"][
            np.arange(len(load)), identifiers, None
        ]
    return found(
        dataclasses.replace(forecaster, params=params, **own), history, sizes=sizes, bic={}
    )


def pools_over_time(forecaster: Forecaster, readings: Readings, start: int) -> np.ndarray:
    """The pool of one meter's window at each interval from `start`, as in a backtest from there."""
    model, wall = forecaster.network, WallClock.of(readings)
    assert isinstance(model, PooledLSTM)
    slots = wall.index(readings.times)
    windows = Windows.of(Task(model, wall.first_slot), wall.load(readings), slots[start])
    router = take(forecaster.params["params"]["router"], 0)
    return _route(model, router, windows, slots[start:] + windows.stop - slots[start], Engine())


def _model(settings: PoolingSettings, per_day: int, horizon: int) -> StackedLSTM:
    patch = settings.patch or max(1, per_day // _PATCHES_IN_A_DAY)
    own = settings.units, patch, settings.plain, settings.mc_dropout, settings.samples
    return StackedLSTM(per_day, horizon, *own)


def _screen(training: Readings, settings: PoolingSettings) -> dict[str, str]:
    """The reason for each meter that has nothing to teach, so that no home's pool is empty."""
    wall = WallClock.of(training)
    usable = has_window(wall.load(training), _model(settings, wall.per_day, 1).lookback).any(1)
    sparse = np.array(training.meters)[~usable].tolist()
    reasons = dict.fromkeys(sparse, "no day that is half read") | untrainable(training)
    require_some_left(reasons, len(training.meters), "Give a longer --step, or other meters.")
    return reasons


def _fit_router(
    key: jax.Array,
    model: PooledLSTM,
    windows: Windows,
    numbers: np.ndarray,
    settings: PoolingSettings,
    monitor: Monitor,
) -> tuple[routers.Router, np.ndarray]:
    def inputs(windows: Windows, numbers: jax.Array) -> jax.Array:
        return jax.vmap(model.router_input)(*windows.examples(model, numbers)[:2])

    def draw(key: jax.Array, data: tuple[Windows, Pools]) -> jax.Array:
        return inputs(data[0], data[1].draw(key, 0, settings.batch_size))

    everything = Pools.of(numbers, np.zeros_like(numbers), 1)
    sample = np.asarray(jax.jit(inputs)(windows, everything.numbers[:-1][:_SAMPLE]))
    if isinstance(varde := model.router(), VaRDE):
        data = windows, jax.device_put(everything)
        router = routers.fit_varde(key, varde, draw, data, sample, settings, monitor)
    else:
        seed = int(jax.random.key_data(key)[-1])
        centroids = customers.k_means(sample, settings.pools or _USUAL_POOLS, seed)[0]
        router = routers.Router({"centroids": centroids}, {})

    def route(params: Any) -> np.ndarray:
        module = model.clone(pools=routers.count_pools(params)).router()
        return np.asarray(jax.jit(jax.vmap(module.apply, (None, 0)))({"params": params}, sample))

    return router._replace(params=routers.without_empty_pools(router.params, route)), sample


def _route(
    model: PooledLSTM, router: Any, windows: Windows, numbers: np.ndarray, engine: Engine
) -> np.ndarray:
    def pools(shared: tuple[Any, Windows], batch: jax.Array, _: None) -> tuple[None, jax.Array]:
        window, scale = shared[1].examples(model, batch)[:2]
        return None, jax.vmap(model.route, (None, 0, 0))(shared[0], window, scale)

    padded = np.pad(numbers, (0, _ROUTED_AT_ONCE - len(numbers) % _ROUTED_AT_ONCE))
    batches = padded.reshape(-1, _ROUTED_AT_ONCE)
    run = jax.jit(functools.partial(engine.run, pools))
    found = run(engine.replicate((router, windows)), batches, jnp.arange(len(batches)))[1]
    return np.asarray(found).ravel()[: len(numbers)]
