"""Trains appliance forecasters across homes: Zhu's mutual learning, and its baselines (3.2)."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from meterax.common.data.readings import Readings
from meterax.common.data.splits import require_some_left
from meterax.common.errors import MeteraxWarning, name_some
from meterax.common.hardware import compiled_once
from meterax.common.parallel import Clients, Engine, take
from meterax.common.settings import check_choice, check_horizon, check_preset, setting
from meterax.common.training.fitting import Algorithm, Tunable, Validation, fit
from meterax.common.training.loop import Monitor, Record, claim
from meterax.federated.algorithms.baselines import individual
from meterax.federated.algorithms.fedavg import fedavg
from meterax.federated.algorithms.stateful import mutual
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation
from meterax.federated.settings import FederationSettings
from meterax.federated.traffic import count_traffic
from meterax.federated.trainer import Federated
from meterax.forecasting.appliances.forecaster import ApplianceForecaster, error_bands
from meterax.forecasting.appliances.networks import TARGETS, Seq2Seq
from meterax.forecasting.appliances.task import (
    ApplianceHome,
    ApplianceTask,
    HomeSplits,
    Ranges,
    select_appliances,
    split_each_home,
    spread_evenly,
    usable_origins,
)

METHODS = ("mutual", "local", "fedavg")

_MODEL_SETTINGS = ("lookback", "units", "decoder", "split_heads")
_PAPER_EPOCHS = 5
_VALIDATION_WINDOWS = 8192


@dataclasses.dataclass(frozen=True, kw_only=True)
class ApplianceSettings(FederationSettings):
    """Each field is a flag of `meterax mutual`. The defaults are Zhu's (3.1.4, 3.3)."""

    lookback: int = setting(99, "Steps of past that a model reads.", positive=True, most=100_000)
    units: int = setting(128, "Hidden units of each LSTM layer.", positive=True, most=100_000)
    decoder: bool = setting(True, "Give the model a decoder of its own.")
    split_heads: bool = setting(True, "Give each appliance output layers of its own.")
    target: str = setting("hard", "What a home's two models agree on.", choices=TARGETS)
    rounds: int = setting(10, "Rounds of training.", positive=True)
    cohort: int = setting(0, "Homes that train at once; 0 for all.")
    local_steps: int = setting(0, "Batches in a round; 0 for five passes over an average home.")
    batch_size: int = setting(256, "Windows in a batch.", positive=True, most=100_000)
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
    readings = select_appliances(readings)
    spans = split_each_home(readings, None, readings.edges[-1], None, validation_days)
    return fit_on_spans(readings, spans, horizon, method, settings, seed, engine, monitor)


def fit_on_spans(
    readings: Readings,
    spans: HomeSplits,
    horizon: int,
    method: str,
    settings: ApplianceSettings | None,
    seed: int = 0,
    engine: Engine | None = None,
    monitor: Monitor | None = None,
) -> FittedAppliances:
    """Trains on readings of appliances alone, within each home's spans."""
    check_choice("method", method, METHODS)
    settings, engine = settings or appliance_settings(method), engine or Engine()
    monitor = claim(monitor, locals())
    left_out = untrainable_homes(readings, spans, horizon)
    kept = ~np.isin(readings.meters, list(left_out))
    readings, spans = readings.without(left_out), take(spans, kept)
    ranges, clients = _clients(readings.kw, spans, horizon)
    sizes = np.asarray(clients.sizes)
    shape = {name: getattr(settings, name) for name in _MODEL_SETTINGS}
    network = Seq2Seq(len(readings.channels), horizon, **shape)
    task = ApplianceTask(
        network, settings.batch_size, settings.target if method == "mutual" else None
    )
    settings = settings.without_federation(method) if method == "local" else settings
    trainer = Tunable.of(lambda x: _trainer(method, x, sizes, engine), settings, "client_rate")
    everyone = Validation(most=len(sizes))
    clients, key = engine.place(clients), jax.random.key(seed)
    models, history, state = fit(
        task,
        trainer,
        clients,
        key,
        settings.rounds,
        validation=everyone,
        every=1,
        monitor=monitor,
        rates="--client_rate",
    )
    if method == "mutual" and not (steps := np.asarray(optax.tree.get(state, "count"))).all():
        idle = name_some(np.array(readings.meters)[steps == 0])
        warnings.warn(f"No round reached {idle}. Raise --rounds or --cohort.", MeteraxWarning, 2)
    judge = functools.partial(everyone.of_clients, task.validation_errors, engine)
    errors, examples = jax.device_get(compiled_once(judge)(models, clients)[0])
    forecaster = ApplianceForecaster(
        task.network,
        models,
        readings.step,
        readings.channels,
        readings.meters,
        ranges,
        error_bands(errors, examples.past, examples.scored),
    )
    message = take(models["encoder"] if method == "mutual" else models, 0)
    return FittedAppliances(forecaster, history, count_traffic(history, message), left_out)


def untrainable_homes(readings: Readings, spans: HomeSplits, horizon: int) -> dict[str, str]:
    """The reason for each home that cannot take part; an error if that is all of them."""
    check_horizon(horizon)
    reasons: dict[str, str] = {}
    for name, edges in (("validate", spans[1:3]), ("train", spans[0:2])):
        counts = usable_origins(readings.kw, *edges, horizon)[1]
        empty = np.array(readings.meters)[counts == 0].tolist()
        reasons |= dict.fromkeys(empty, f"no appliance readings to {name} on")
    require_some_left(reasons, len(readings.meters), "Give more data, or other dates.")
    return reasons


def _clients(kw: np.ndarray, spans: HomeSplits, horizon: int) -> tuple[Ranges, Clients]:
    ranges = Ranges.of(kw, spans.train_from, spans.validation_from)
    training, sizes = usable_origins(kw, *spans[0:2], horizon)
    usable = usable_origins(kw, *spans[1:3], horizon)
    origins, count = spread_evenly(*usable, _VALIDATION_WINDOWS)
    series = ranges.scale(kw)
    series[:, : spans.train_from.min()] = np.nan
    return ranges, Clients(ApplianceHome(series, training, origins, count, ranges.telling), sizes)


def _trainer(
    method: str, settings: ApplianceSettings, sizes: np.ndarray, engine: Engine
) -> Federated:
    population = len(sizes)
    passes = _PAPER_EPOCHS * sizes.mean() / settings.batch_size
    federation = settings.federation(min(settings.cohort or population, population), engine)
    algorithms: dict[str, Callable[[LocalTraining, Federation], Algorithm]] = {
        "mutual": mutual,
        "fedavg": fedavg,
        "local": lambda local, _: individual(local, engine),
    }
    steps = settings.local_steps or max(1, round(passes))
    return Federated(algorithms[method], federation, optax.adam(settings.client_rate), steps)


def idle_settings(method: str, s: ApplianceSettings) -> dict[str, object]:
    """Groups of settings, and whether they have no effect."""
    return {"target": method != "mutual"}
