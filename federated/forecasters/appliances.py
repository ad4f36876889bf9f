"""Trains appliance forecasters across homes: Zhu's mutual learning, and its baselines (3.2)."""

import dataclasses
import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.readings import Readings
from meterax.common.data.screening import require_some_left
from meterax.common.data.windows import masked_mean
from meterax.common.errors import MeteraxWarning, name_some
from meterax.common.settings import check_choice, check_horizon, check_preset, setting
from meterax.common.training.loop import Monitor, Record, train
from meterax.federated.clients import Clients
from meterax.federated.engine import Engine, take
from meterax.federated.fedavg import fedavg
from meterax.federated.forecasters.settings import NetworkSettings
from meterax.federated.forecasters.traffic import count_traffic
from meterax.federated.individual import individual
from meterax.federated.local import LocalTraining
from meterax.federated.mutual import Pair, mutual
from meterax.federated.rounds import Algorithm, Federation
from meterax.forecasting.appliances import spans as home_spans
from meterax.forecasting.appliances.forecaster import ApplianceForecaster, error_bands
from meterax.forecasting.appliances.seq2seq import TARGETS, Seq2Seq
from meterax.forecasting.appliances.task import ApplianceTask, Home, Ranges

METHODS = ("mutual", "local", "fedavg")

_MODEL_SETTINGS = ("lookback", "units", "decoder", "split_heads")
_PAPER_EPOCHS = 5
_VALIDATION_WINDOWS = 8192


@dataclasses.dataclass(frozen=True, kw_only=True)
class ApplianceSettings(NetworkSettings):
    """Each field is a flag of `meterax mutual`. The defaults are Zhu's (3.1.4, 3.3)."""

    lookback: int = setting(99, "Steps of past that a model reads.", positive=True)
    units: int = setting(128, "Width of each LSTM.", positive=True)
    decoder: bool = setting(True, "Give the model a decoder of its own.")
    split_heads: bool = setting(True, "Give each appliance output layers of its own.")
    target: str = setting("hard", "What a home's two models agree on.", choices=TARGETS)
    rounds: int = setting(10, "Rounds of training.", positive=True)
    cohort: int = setting(0, "Homes that train at once; 0 for all.")
    local_steps: int = setting(0, "Batches in a round; 0 for five passes over an average home.")
    batch_size: int = setting(256, "Windows in a batch.", positive=True)
    client_rate: float = setting(0.003, "Learning rate of Adam.", positive=True)


class FittedAppliances(NamedTuple):
    """As `FittedForecaster`, for an appliance forecaster."""

    forecaster: ApplianceForecaster
    history: list[Record]
    traffic: dict[str, int]
    left_out: dict[str, str]


_PRESETS: dict[str, dict[str, Any]] = {
    "default": {"units": 32, "local_steps": 300, "batch_size": 64},
    "paper": {},
    "quick": {"lookback": 12, "units": 8, "local_steps": 50, "client_rate": 0.01},
}


def appliance_settings(
    method: str = "mutual", preset: str = "default", **changes: Any
) -> ApplianceSettings:
    """A method's settings under a preset. The paper's baselines are one LSTM with one head."""
    check_preset(preset)
    check_choice("method", method, METHODS)
    plain: dict[str, Any] = {"decoder": False, "split_heads": False} if preset == "paper" else {}
    return ApplianceSettings(**_PRESETS[preset] | ({} if method == "mutual" else plain) | changes)


def fit_appliance_forecaster(
    readings: Readings,
    horizon: int = 6,
    method: str = "mutual",
    settings: ApplianceSettings | None = None,
    *,
    validation_days: int | None = None,
    seed: int = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedAppliances:
    """Trains on every channel but load and export, with each meter as a client.

    A home owns the appliances that have readings in its training span. The last
    `validation_days`, or the last quarter of each home's readings, choose its best round and set
    its bands.
    """
    readings = home_spans.select_appliances(readings)
    spans = home_spans.split_each_home(readings, None, readings.edges[-1], None, validation_days)
    return fit_on_spans(readings, spans, horizon, method, settings, seed, engine, monitor)


def fit_on_spans(
    readings: Readings,
    spans: home_spans.Spans,
    horizon: int,
    method: str,
    settings: ApplianceSettings | None,
    seed: int = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedAppliances:
    """On readings of appliances alone, of which each home may have a test span of its own."""
    check_choice("method", method, METHODS)
    settings, engine = settings or appliance_settings(method), engine or Engine()
    left_out = untrainable_homes(readings, spans, horizon)
    kept = ~np.isin(readings.meters, list(left_out))
    readings, spans = readings.select(np.array(readings.meters)[kept].tolist()), take(spans, kept)
    ranges, clients = _clients(readings.kw, spans, horizon)
    shape = {name: getattr(settings, name) for name in _MODEL_SETTINGS}
    task = ApplianceTask(Seq2Seq(len(readings.channels), horizon, **shape))
    init_key, train_key = jax.random.split(jax.random.key(seed))
    algorithm, start, message = _algorithm(method, task, settings, clients, engine, init_key)
    clients, homes = engine.place(clients), jnp.arange(len(readings.meters))
    served_by = 0 * homes if method == "fedavg" else homes

    def errors_in_homes(models: Any, clients: Clients) -> Any:
        def work(models: Any, home: Home, model: jax.Array) -> tuple[None, Any]:
            return None, task.validation_errors(take(models, model), home)

        return engine.run(work, models, clients.data, homes, served_by)[1]

    def validate(state: Any, clients: Clients) -> tuple[Any, jax.Array]:
        models = algorithm.models(state)
        errors, examples = errors_in_homes(models, clients)
        losses = jax.vmap(masked_mean)(errors**2, examples.scored & ranges.telling[:, None, None])
        return models, losses.mean(keepdims=True) if method == "fedavg" else losses

    state = jax.jit(algorithm.init)(start, clients)
    state, models, history = train(
        algorithm.step, state, clients, train_key, settings.rounds, 1, validate, monitor
    )
    if method == "mutual" and not (steps := np.asarray(optax.tree.get(state, "count"))).all():
        idle = name_some(np.array(readings.meters)[steps == 0])
        warnings.warn(f"No round reached {idle}. Raise --rounds or --cohort.", MeteraxWarning, 2)
    errors, examples = jax.device_get(jax.jit(errors_in_homes)(models, clients))
    forecaster = ApplianceForecaster(
        task.network,
        jax.device_get(models),
        readings.step,
        readings.channels,
        readings.meters,
        ranges,
        error_bands(errors, examples.past, examples.scored),
    )
    return FittedAppliances(forecaster, history, count_traffic(history, message), left_out)


def untrainable_homes(readings: Readings, spans: home_spans.Spans, horizon: int) -> dict[str, str]:
    """The reason for each home that cannot take part; an error if that is all of them."""
    check_horizon(horizon)
    reasons: dict[str, str] = {}
    for name, edges in (("validate", spans[1:3]), ("train", spans[0:2])):
        counts = home_spans.usable_origins(readings.kw, *edges, horizon)[1]
        empty = np.array(readings.meters)[counts == 0].tolist()
        reasons |= dict.fromkeys(empty, f"no appliance readings to {name} on")
    require_some_left(reasons, len(readings.meters), "Give more data, or other dates.")
    return reasons


def _clients(kw: np.ndarray, spans: home_spans.Spans, horizon: int) -> tuple[Ranges, Clients]:
    ranges = Ranges.of(kw, spans.train_from, spans.validation_from)
    training, sizes = home_spans.usable_origins(kw, *spans[0:2], horizon)
    usable = home_spans.usable_origins(kw, *spans[1:3], horizon)
    validation = home_spans.spread_evenly(*usable, _VALIDATION_WINDOWS)
    series = ranges.scale(kw)
    series[:, : spans.train_from.min()] = np.nan
    return ranges, Clients(Home(series, training, *validation), sizes)


def _algorithm(
    method: str,
    task: ApplianceTask,
    settings: ApplianceSettings,
    clients: Clients,
    engine: Engine,
    key: jax.Array,
) -> tuple[Algorithm, Any, Any]:
    """The algorithm, the parameters that it starts from, and the part of them that it sends."""
    population = len(clients.sizes)
    passes = round(_PAPER_EPOCHS * clients.sizes.mean() / settings.batch_size)
    local = LocalTraining(
        task.loss,
        functools.partial(task.sample, settings.batch_size),
        optax.adam(settings.client_rate),
        settings.local_steps or max(1, passes),
    )
    federation = Federation(
        min(settings.cohort or population, population), settings.network, engine
    )
    meme, personal = map(task.network.initial_params, jax.random.split(key))
    if method == "mutual":
        both = dataclasses.replace(local, loss=functools.partial(task.mutual_loss, settings.target))
        return mutual(both, federation), Pair(meme, personal), meme["encoder"]
    algorithm = individual(local, engine) if method == "local" else fedavg(local, federation)
    return algorithm, personal, personal
