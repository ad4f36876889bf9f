"""Trains a forecaster across households."""

import dataclasses
import secrets
from typing import Any, NamedTuple

import jax
import numpy as np

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.screening import require_some_left
from meterax.common.data.splits import validation_index
from meterax.common.data.wall_clock import WallClock
from meterax.common.training.loop import Monitor, Record, train
from meterax.federated import kmeans
from meterax.federated.clients import Clients
from meterax.federated.engine import Engine, take
from meterax.federated.forecasters.methods import Method, build_algorithm, find_method
from meterax.federated.forecasters.settings import (
    DEFAULT_METHOD,
    ForecasterSettings,
    forecaster_settings,
)
from meterax.federated.forecasters.traffic import count_traffic
from meterax.federated.forecasters.validation import Validation
from meterax.federated.privacy import Guarantee, Privacy
from meterax.federated.rounds import Federation
from meterax.forecasting.architectures import ARCHITECTURES
from meterax.forecasting.clusters import weekday_profiles
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.task import Task

# Of the rounds, for a method that ends by learning the validation days too.
_REFINING_SHARE = 0.3


class FittedForecaster(NamedTuple):
    """A forecaster, and how it came about.

    Attributes:
        forecaster: the result.
        history: for each validation, the round (`step`), the sums of `Info` since the one before,
            and the `validation` loss.
        traffic: totals of `updates`, `dropped`, `lost`, `messages` and `bytes`.
        left_out: the reason for each meter that was not trained on.
        clustering: for a method that clusters the homes.
        guarantee: for a private one.
    """

    forecaster: Forecaster
    history: list[Record]
    traffic: dict[str, int]
    left_out: dict[str, str]
    clustering: kmeans.Clustering | None = None
    guarantee: Guarantee | None = None


def fit_forecaster(
    readings: Readings,
    horizon: int = 24,
    method: str = DEFAULT_METHOD,
    settings: ForecasterSettings | None = None,
    *,
    validation_from: clock.Stamp | None = None,
    seed: int | None = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedForecaster:
    """Trains on all of `readings`, with each meter as a client. Cut off any test span first.

    Under `jax.distributed`, each process passes its own meters, on one grid, and gets the result.

    Args:
        readings: at the step to forecast.
        horizon: steps to forecast.
        method: a name in `METHODS`.
        settings: by default, the method's `default` preset.
        validation_from: readings from here on choose the best round. By default, the last fifth.
        seed: fixes the result, and the noise of privacy. None draws one that nobody knows.
        engine: the hardware.
        monitor: checkpoints and progress.
    """
    settings = settings or forecaster_settings(method)
    recipe = find_method(method, settings)
    engine, monitor = engine or Engine(), monitor or Monitor()
    wall = WallClock.of(readings)
    model = ARCHITECTURES[settings.architecture](wall.per_day, horizon)
    task = Task(model.with_units(settings.units) if settings.units else model, wall.first_slot)
    if settings.private:
        return _fit_privately(readings, task, recipe, settings, seed, engine, monitor)
    first = validation_index(readings, validation_from)
    left_out = untrainable(readings.between(0, first))
    readings = readings.select([meter for meter in readings.meters if meter not in left_out])
    load, meters = wall.load(readings), processes.all_names(readings.meters)
    stop, end = wall.index(readings.edges[[first, -1]]).tolist()
    population = len(meters)
    federation = Federation(_cohort(settings, population), settings.network, engine)
    cluster_key, init_key, train_key, refine_key = jax.random.split(_key(seed), 4)

    clustering, groups = None, np.zeros(population, np.int32)
    if recipe.clusters:
        clustering, groups = _cluster(cluster_key, load, stop, wall, settings, federation)
    choices: dict[str, np.ndarray] = {
        "all": 0 * groups,
        "cluster": groups,
        "home": np.arange(population),
    }
    homes, sizes = task.homes(load, stop)
    clients = engine.place(Clients(homes, sizes))
    algorithm = build_algorithm(recipe, task, settings, federation, groups)
    validation = Validation(task, stop, end, choices[recipe.models], engine)

    def validate(state: Any, clients: Clients) -> tuple[Any, jax.Array]:
        models = algorithm.models(state)
        return models, validation.losses(models, clients)

    refining = int(settings.rounds * _REFINING_SHARE * recipe.refines)
    rounds, every = settings.rounds - refining, settings.validate_every
    state = jax.jit(algorithm.init)(task.network.initial_params(init_key), clients)
    watch = monitor.stage("training", 0, settings.rounds)
    _, models, history = train(
        algorithm.step, state, clients, train_key, rounds, every, validate, watch
    )
    ridge = validation.best_ridge(models, clients) if recipe.refines else None
    if refining:
        # The latest days are the most like those to come, so they are too good to leave unlearned.
        del clients  # So that the devices never hold the readings twice.
        clients = engine.place(Clients(*task.homes(load, end)))
        state = jax.jit(algorithm.init)(take(models, 0), clients)
        watch = monitor.stage("refining", rounds, settings.rounds)
        state, _, more = train(
            algorithm.step, state, clients, refine_key, refining, every, None, watch
        )
        models = algorithm.models(state)
        history += [record | {"step": rounds + record["step"]} for record in more]

    forecaster = Forecaster(task.network, jax.device_get(models), ridge, timezone=readings.timezone)
    if recipe.models == "home":
        scales = jax.tree.map(processes.concatenate, homes.scale)
        forecaster = dataclasses.replace(forecaster, meters=meters, scales=scales)
    elif recipe.models == "cluster" and clustering:
        members = dict(zip(meters, groups.tolist(), strict=True))
        forecaster = dataclasses.replace(forecaster, clusters=clustering.clusters, members=members)
    traffic = count_traffic(history, take(forecaster.params, 0))
    if clustering:
        traffic["messages"] += int(clustering.messages)
        traffic["bytes"] += int(clustering.messages) * clustering.clusters.first_centroids.nbytes
    return FittedForecaster(forecaster, history, traffic, left_out, clustering)


def _fit_privately(
    readings: Readings,
    task: Task,
    recipe: Method,
    settings: ForecasterSettings,
    seed: int | None,
    engine: Engine,
    monitor: Monitor,
) -> FittedForecaster:
    """The model depends on noisy sums alone: no home is screened, and no round is chosen."""
    wall = WallClock.of(readings)
    end = int(wall.index(readings.edges[-1:])[0])
    clients = engine.place(Clients(*task.homes(wall.load(readings), end)))
    population, rounds = len(clients.sizes), settings.rounds
    cohort, delta = _cohort(settings, population), settings.delta or min(1e-5, 0.1 / population)
    share = cohort / population
    privacy = Privacy.calibrated(settings.epsilon, delta, settings.clip, share, rounds)
    federation = Federation(cohort, settings.network, engine, privacy)
    algorithm = build_algorithm(recipe, task, settings, federation, np.zeros(population, np.int32))
    init_key, train_key = jax.random.split(_key(seed))
    state = jax.jit(algorithm.init)(task.network.initial_params(init_key), clients)
    state, _, history = train(
        algorithm.step, state, clients, train_key, rounds, settings.validate_every, None, monitor
    )
    params = jax.device_get(algorithm.models(state))
    forecaster = Forecaster(task.network, params, timezone=readings.timezone)
    spent = privacy.epsilon(delta, share, rounds)
    guarantee = Guarantee(
        spent, delta, privacy.clip, privacy.noise_multiplier, share, rounds, seed is None
    )
    return FittedForecaster(
        forecaster, history, count_traffic(history, take(params, 0)), {}, None, guarantee
    )


def _cohort(settings: ForecasterSettings, population: int) -> int:
    return min(population, settings.cohort or max(1, round(population / 10)))


def _key(seed: int | None) -> jax.Array:
    if seed is not None:
        return jax.random.key(seed)
    secret = np.frombuffer(secrets.token_bytes(8), np.uint32)
    return jax.random.wrap_key_data(processes.from_leader(secret), impl="threefry2x32")


def untrainable(training: Readings, least_days: int = 2) -> dict[str, str]:
    """The reason for each meter that has nothing to teach; an error if that is all of them."""
    load, per_day = training.load, WallClock.of(training).per_day
    short = np.isfinite(load).sum(1) < least_days * per_day
    flat = np.fmax.reduce(load, 1) == np.fmin.reduce(load, 1)
    reasons = {}
    for row in np.flatnonzero(short | flat):
        constant = "all zero" if not np.nansum(load[row]) else "constant"
        reasons[training.meters[row]] = (
            f"under {least_days} days of readings in the training span"
            if short[row]
            else f"{constant} in the training span"
        )
    reasons = processes.merged(reasons)
    meters = sum(processes.gather(len(load)))
    require_some_left(reasons, meters, "Give more history, or other meters.")
    return reasons


def _cluster(
    key: jax.Array,
    load: np.ndarray,
    stop: int,
    wall: WallClock,
    settings: ForecasterSettings,
    federation: Federation,
) -> tuple[kmeans.Clustering, np.ndarray]:
    """Clusters with every home in every iteration, and keeps the clusters that have members."""
    profiles = weekday_profiles(load, stop, wall.per_day, wall.first_slot)
    clients = federation.engine.place(Clients(profiles, profiles.used.sum(1)))
    everyone = Federation(len(clients.sizes), engine=federation.engine)
    asked = dataclasses.replace(settings.kmeans, clusters=min(settings.clusters, everyone.cohort))
    found = jax.device_get(kmeans.cluster(key, clients, asked, everyone))
    used, groups = np.unique(found.groups, return_inverse=True)
    clusters = found.clusters._replace(centroids=found.clusters.centroids[used])
    return found._replace(clusters=clusters, groups=groups), groups.astype(np.int32)
