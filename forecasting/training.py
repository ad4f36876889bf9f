"""Trains a forecaster across households."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.calendar import WallClock
from meterax.common.data.readings import Readings, with_quantity
from meterax.common.data.splits import end_without_strays, validation_index
from meterax.common.hardware import compiled_once
from meterax.common.parallel import Clients, Engine, take
from meterax.common.training.fitting import Algorithm, Training, Validation, fit
from meterax.common.training.loop import Monitor, Record, claim
from meterax.common.types import Params
from meterax.federated.algorithms.fedavg import fedavg
from meterax.federated.algorithms.sites import SITES
from meterax.federated.federation import Federation
from meterax.federated.privacy import Guarantee, secret_key
from meterax.federated.traffic import count_traffic
from meterax.federated.trainer import ALGORITHMS, Setup, find_method, register_algorithm
from meterax.forecasting.clusters import Clustering, cluster, weekday_profiles
from meterax.forecasting.covariates import covariate_rows
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.networks.analog import AnalogNet
from meterax.forecasting.settings import (
    DEFAULT_METHOD,
    LIKE_DEFAULT,
    RANDOM,
    ForecasterSettings,
    forecaster_settings,
)
from meterax.forecasting.starts import BesideStart, Start, find_start, halfway, with_covariates
from meterax.forecasting.task import BiasTask, ForecastTask, untrainable

# Of the rounds, for a method that ends by learning the validation days too.
_REFINING_SHARE, _WARM_UP_ROUNDS = 0.3, 50
_RIDGES = (100.0, 300.0, 1000.0, 3000.0)
MOST_TIMES_MEDIAN = 20


class FittedForecaster(NamedTuple):
    """A forecaster, and how it came about.

    Attributes:
        forecaster: the result.
        history: for each validation, the round (`step`), the sums of `Info` since the one before,
            and the `validation` loss.
        traffic: totals of `updates`, `dropped`, `lost`, `messages`, and `bytes`: `bytes_down` to
            the homes and `bytes_up` from them.
        left_out: the reason for each meter that was not trained on.
        clustering: for a method that clusters the homes.
        guarantee: for a private one.
        init: where it started: `pretrained`, `random`, or a saved model's folder.
        kept_start: whether training did no better than that on the validation days, and was undone.
        faulty: the meters that were made to misbehave.
    """

    forecaster: Forecaster
    history: list[Record]
    traffic: dict[str, int]
    left_out: dict[str, str]
    clustering: Clustering | None = None
    guarantee: Guarantee | None = None
    init: str = RANDOM
    kept_start: bool = False
    faulty: tuple[str, ...] = ()


@register_algorithm(DEFAULT_METHOD, aggregates=True)
def _profile(setup: Setup) -> Algorithm:
    rate: optax.ScalarOrSchedule = setup.settings.server_rate
    if getattr(setup.settings, "init", RANDOM) != RANDOM and not setup.settings.private:
        # Adam's first steps move every weight by the whole rate, which spoils trained ones.
        rate = optax.linear_schedule(
            0.05 * setup.settings.server_rate, setup.settings.server_rate, _WARM_UP_ROUNDS
        )
    return fedavg(setup.local, setup.federation, optax.adam(rate, b2=0.99))


def fit_forecaster(
    readings: Readings,
    horizon: int = 24,
    method: str = DEFAULT_METHOD,
    settings: ForecasterSettings | None = None,
    *,
    validation_from: clock.Stamp | None = None,
    seed: int | None = None,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedForecaster:
    """Trains on all of `readings`, with each meter as a client. Cut off any test span first.

    Under `jax.distributed`, each process passes its own meters, on one grid, and gets the result.

    Args:
        readings: at the step to forecast.
        horizon: steps to forecast.
        method: the name of an algorithm, ours or a registered one.
        settings: by default, the method's `default` preset.
        validation_from: readings from here on choose the best round. By default, the last fifth.
        seed: fixes the result. By default it is 0, and under `epsilon` a secret. A private training
            with a given seed is a study, and its model records no ε.
        engine: the hardware.
        monitor: checkpoints and progress.
    """
    settings, engine = settings or forecaster_settings(method), engine or Engine()
    if seed is None and not settings.private:
        seed = 0
    monitor = claim(monitor, locals())
    sends = find_method(method, settings).sends
    wall = WallClock.of(readings)
    start = find_start(wall.per_day, horizon, method, settings, study=seed is not None)
    if not sends:
        start = start._replace(settings=start.settings.without_federation(method))
    readings = with_quantity(readings, start.settings.quantity)
    settings, network = start.settings, with_covariates(start.network, readings, start.settings)
    steps = int(wall.index(readings.edges[-1:])[0])
    task = ForecastTask(network.for_history(steps), wall.first_slot, settings.batch_size)
    if settings.private:
        fitted = _fit_privately(task, readings, method, start, seed, engine, monitor)
    else:
        first = validation_index(readings, validation_from)
        if _skips_validation(method, start, readings.between(first, None)):
            first = readings.length
        left_out = untrainable(readings.between(0, first))
        members = readings.without(left_out)
        fitted = _fit_openly(task, members, first, method, start, seed, engine, monitor)
        fitted = fitted._replace(left_out=left_out)
    forecaster = dataclasses.replace(
        fitted.forecaster,
        network=network,
        timezone=readings.timezone,
        country=settings.country or None,
        conformal=start.conformal,
        quantity=settings.quantity,
        learned=start.learned_with(readings.between(0, end_without_strays(readings))),
        spent=start.spent_with(fitted.guarantee),
    )
    return fitted._replace(forecaster=forecaster, init=settings.init)


def _skips_validation(method: str, start: Start, days: Readings) -> bool:
    """Days that the start has learned cannot judge it. Only a single model can learn them later."""
    return start.has_learned(days) if ALGORITHMS[method].models == "all" else start.settings.refine


def _fit_openly(
    task: ForecastTask,
    readings: Readings,
    validation_from: int,
    method: str,
    start: Start,
    seed: int | None,
    engine: Engine,
    monitor: Monitor,
) -> FittedForecaster:
    wall, recipe, settings = WallClock.of(readings), ALGORITHMS[method], start.settings
    validates, warm = validation_from < readings.length, start.params is not None
    refines = validates and (method in LIKE_DEFAULT or settings.refine)
    load, faulty = _load_with_faults(readings, wall, settings)
    covariates = covariate_rows(task.network, readings, wall, settings.country)
    stop, end = wall.index(readings.edges[[validation_from, -1]]).tolist()
    task = dataclasses.replace(task, validation=(stop, end)) if validates else task
    meters = processes.all_names(readings.meters)
    cluster_key, init_key, train_key, refine_key = jax.random.split(_key(seed), 4)
    clustering = (
        _cluster(cluster_key, load, stop, wall, settings, engine) if recipe.clusters else None
    )
    groups = np.asarray(clustering.groups) if clustering else np.zeros(len(meters), np.int32)

    federation = settings.federation(settings.cohort_of(len(meters)), engine)
    # A home that stood empty in training has a tiny scale, and would decide for everybody.
    served_by = groups if recipe.models == "cluster" else None
    validation = settings.validation(len(meters), served_by, MOST_TIMES_MEDIAN)
    if guarded := warm and validates and recipe.models == "all":
        validation = BesideStart(
            start=start.params, median=validation.median, reported=validation.reported
        )
    training = Training(
        task, recipe.trainer(settings, federation, groups), validation, "--client_rate"
    )
    homes = task.homes(load, stop, covariates)
    clients, every = engine.place(homes), settings.validate_every
    refining = refining_rounds(method, settings) * refines
    rounds, watch = settings.rounds - refining, monitor.stage("training", 0, settings.rounds)
    params = start.params if warm else task.init(init_key)
    models, history, _ = training.fit(
        clients, train_key, rounds, start=params, every=every, monitor=watch, validate=validates
    )
    ridge = start.saved.ridge if start.saved else None
    if refines and method == DEFAULT_METHOD and not warm:
        ridge = _best_ridge(task, validation, engine, models, clients)
    kept_start = guarded and not any(record["validation"] < 1 for record in history)
    if kept_start:
        models = jax.tree.map(lambda leaf: leaf[None], params)
    if refining and (settings.refine or not kept_start):
        kept_start = False
        # The latest days are the most like those to come, so they are too good to leave unlearned.
        clients = task.homes(load, end, covariates)
        watch = monitor.stage("refining", rounds, settings.rounds)
        models, more, _ = training.fit(
            clients,
            refine_key,
            refining,
            start=take(models, 0),
            every=every,
            monitor=watch,
            validate=False,
        )
        history += [record | {"step": rounds + record["step"]} for record in more]

    models = halfway(params, models) if guarded else models
    forecaster = Forecaster(task.network, models, ridge)
    if recipe.models == "client":
        scales = jax.tree.map(processes.concatenate, homes.data.scale)
        forecaster = dataclasses.replace(forecaster, meters=meters, scales=scales)
    elif recipe.models == "cluster" and clustering:
        members = dict(zip(meters, groups.tolist(), strict=True))
        forecaster = dataclasses.replace(forecaster, clusters=clustering.clusters, members=members)
    traffic = count_traffic(history + ([clustering.traffic] if clustering else []), take(models, 0))
    return FittedForecaster(
        forecaster, history, traffic, {}, clustering, kept_start=kept_start, faulty=faulty
    )


def refining_rounds(method: str, settings: ForecasterSettings) -> int:
    """The last rounds, which learn the validation days too. At sites they are whole exchanges."""
    unit = settings.site_rounds if method == SITES else 1
    least = settings.refine and settings.rounds > unit
    return int(max(settings.rounds * _REFINING_SHARE / unit, least)) * unit


def _fit_privately(
    task: ForecastTask,
    readings: Readings,
    method: str,
    start: Start,
    seed: int | None,
    engine: Engine,
    monitor: Monitor,
) -> FittedForecaster:
    """The model depends on noisy sums alone: no home is screened, and no round is chosen."""
    wall, population = WallClock.of(readings), sum(processes.gather(len(readings.meters)))
    settings, end = start.settings, int(wall.index(readings.edges[-1:])[0])
    covariates = covariate_rows(task.network, readings, wall, settings.country)
    load, faulty = _load_with_faults(readings, wall, settings)
    clients = task.homes(load, end, covariates)
    warm_analog = start.params is not None and isinstance(task.network, AnalogNet)
    biases = BiasTask(task, start.params) if warm_analog else None
    guarantee = settings.guarantee(population, secret_seed=seed is None)
    federation = settings.federation(settings.cohort_of(population), engine, guarantee.privacy)
    trainer = ALGORITHMS[method].trainer(settings, federation, np.zeros(population, np.int32))
    fitted = fit(
        biases or task,
        trainer,
        clients,
        _key(seed),
        settings.rounds,
        start=None if biases else start.params,
        every=settings.validate_every,
        monitor=monitor,
    )
    params = biases.whole(fitted.params) if biases else fitted.params
    forecaster = Forecaster(task.network, jax.tree.map(lambda leaf: leaf[None], params))
    traffic = count_traffic(fitted.history, fitted.params)
    return FittedForecaster(forecaster, fitted.history, traffic, {}, None, guarantee, faulty=faulty)


def _load_with_faults(
    readings: Readings, wall: WallClock, settings: ForecasterSettings
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The load as the homes train on it, and the names of the faulty ones."""
    if not settings.faulty:
        return wall.load(readings), ()
    names = np.array(processes.all_names(readings.meters))
    faulty = names[settings.faults.chosen(len(names))]
    load = settings.faults.corrupt_series(
        wall.load(readings), np.isin(readings.meters, faulty), wall.per_day
    )
    return load, tuple(faulty.tolist())


def _best_ridge(
    task: ForecastTask, validation: Validation, engine: Engine, models: Params, clients: Clients
) -> float | None:
    """The penalty with which a personal correction helps most; None if it never helps.

    It must lower the validation error of the median home, and of the homes on average.
    """
    evaluate = functools.partial(task.evaluate, ridges=jnp.array(_RIDGES))
    errors = compiled_once(lambda *given: validation.of_clients(evaluate, engine, *given)[0])
    found = np.asarray(errors(models, clients))
    if not len(found := found[found[:, 0] > 0]):
        return None
    ratios = np.sqrt(found[:, 1:] / found[:, :1])
    worse = np.maximum(np.median(ratios, 0), ratios.mean(0))
    return _RIDGES[worse.argmin()] if worse.min() < 1 else None


def _key(seed: int | None) -> jax.Array:
    return secret_key() if seed is None else jax.random.key(seed)


def _cluster(
    key: jax.Array,
    load: np.ndarray,
    stop: int,
    wall: WallClock,
    settings: ForecasterSettings,
    engine: Engine,
) -> Clustering:
    """Clusters with every home in every iteration, and keeps the clusters that have members."""
    profiles = weekday_profiles(load, stop, wall.per_day, wall.first_slot)
    clients = engine.place(Clients(profiles, profiles.used.sum(1)))
    everyone = Federation(len(clients.sizes), engine=engine)
    asked = dataclasses.replace(settings.kmeans, clusters=min(settings.clusters, everyone.cohort))
    found = jax.device_get(cluster(key, clients, asked, everyone))
    used, groups = np.unique(found.groups, return_inverse=True)
    clusters = found.clusters._replace(centroids=found.clusters.centroids[used])
    return found._replace(clusters=clusters, groups=groups.astype(np.int32))
