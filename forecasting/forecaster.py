"""A trained forecaster: all that is needed to forecast for any meter."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common import hardware
from meterax.common.data import clock
from meterax.common.data.calendar import WallClock
from meterax.common.data.names import positions
from meterax.common.data.outages import after_last_reading, as_seen_from
from meterax.common.data.readings import LOAD, Readings, with_quantity
from meterax.common.data.windows import bucket, lengthened, series_length
from meterax.common.errors import MeteraxWarning, name_some
from meterax.common.parallel import ABSENT, Engine, take
from meterax.common.store.models import stored
from meterax.common.types import Params, PyTree
from meterax.forecasting.clusters import Clusters, weekday_profiles
from meterax.forecasting.covariates import covariate_rows, warn_of_unknown_future
from meterax.forecasting.forecasts import BAND, Forecast, parse_levels
from meterax.forecasting.horizons import (
    Cases,
    common_horizon,
    forecast_frame,
    next_horizon,
    require_step,
)
from meterax.forecasting.in_home import MOST_DAYS, InHome, Transfer, history_pairs
from meterax.forecasting.networks.base import NETWORKS, ForecastNetwork
from meterax.forecasting.networks.baselines import WeeklyMean, as_any_baseline
from meterax.forecasting.networks.scales import Scale, measure_scale

_HOMES_AT_ONCE, _ACCELERATOR_BLOCK, _WINDOWS_AT_ONCE = 1024, 32, 16
# So many forecasts take as long as a compilation.
_WORTH_COMPILING = 2**15


@stored("forecaster", ("params", "clusters", "scales"), NETWORKS)
@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster:
    """One model for everybody, one for each cluster, or one for each named meter.

    Attributes:
        network: the Flax module.
        params: its parameters, with a first axis of models.
        ridge: strength of the penalty on a home's personal correction; None for no correction.
        clusters: with a model for each cluster, how a home finds its own.
        members: and the cluster of each meter that was trained on.
        meters: with a model for each meter, their names. Any other gets the seven-day mean.
        scales: with a model for each meter, the scales that they were trained with.
        timezone: that of the training data, if it had one.
        transfer: how each home fine-tunes the model before it forecasts, if it does.
        known: the meters that the model has learned identifiers for, which count from 1.
        country: whose public holidays it reads.
        conformal: whether each home calibrates the quantiles on its last weeks. Those of the
            pretrained network are calibrated as they are.
        levels: of the quantiles that it gives beside `q10` and `q90`.
        quantity: `load`, `net` or `export`.
        learned: the start and the end of the readings that it was trained on, on the wall clock.
        spent: the ε and δ of all its trainings together, if every one was private.
    """

    network: ForecastNetwork
    params: Params
    ridge: float | None = None
    clusters: Clusters | None = None
    members: Mapping[str, int] | None = None
    meters: tuple[str, ...] | None = None
    scales: Scale | None = None
    timezone: str | None = None
    transfer: Transfer | None = None
    known: tuple[str, ...] = ()
    country: str | None = None
    conformal: bool = True
    levels: tuple[float, ...] = ()
    quantity: str = LOAD
    learned: tuple[str, str] | None = None
    spent: tuple[float, float] | None = None

    @property
    def step(self) -> pd.Timedelta:
        return clock.DAY / self.network.per_day

    @property
    def horizon(self) -> int:
        return self.network.horizon

    def with_quantiles(self, levels: Iterable[float]) -> "Forecaster":
        """The same model, whose forecasts have a column for each level, such as `q5` for 0.05."""
        return dataclasses.replace(self, levels=parse_levels(levels))

    def forecast(self, readings: Readings) -> pd.DataFrame:
        """`meter, time, kw, q10, q90` for the horizon after each meter's last reading.

        Finer readings are resampled to the model's step, and a last interval that they do not
        complete is forecast. A meter that cannot be forecast is named in a `MeteraxWarning`.
        Covariates after the last reading, such as a weather forecast, are those of the horizon.
        """
        readings = with_quantity(readings, self.quantity)
        readings, times, targets = next_horizon(readings, self.step, self.horizon, self.timezone)
        if self.network.covariates:
            readings = readings.padded(0, len(times) - readings.length)
        made, _ = self._ahead(readings, times, targets)
        return forecast_frame(np.array(readings.meters), times, targets, made)

    def forecast_from(self, readings: Readings, origin: clock.Stamp | None = None) -> pd.DataFrame:
        """As `forecast`, but of the same intervals for every meter, from the readings before them.

        `origin` is a stamp; by default it is the end of the newest reading. `"midnight"` is the
        first one from there. `"tomorrow"` takes the readings to end yesterday, unless they reach
        into today. A meter may have been silent for up to a week before the origin.
        """
        readings, cases, made = self.from_origin(readings, origin)
        targets = cases.targets.repeat(len(readings.meters), 0)
        return forecast_frame(np.array(readings.meters), readings.times, targets, made)

    def from_origin(
        self, readings: Readings, origin: clock.Stamp | None
    ) -> tuple[Readings, Cases, Forecast]:
        readings = with_quantity(readings, self.quantity)
        readings, targets = common_horizon(readings, self.step, self.horizon, self.timezone, origin)
        count = len(readings.meters)
        made, silences = self._ahead(readings, readings.times, np.tile(targets, (count, 1)))
        return readings, Cases(targets[None], np.ones((count, 1), bool), int(silences.min())), made

    def _ahead(
        self, readings: Readings, times: pd.DatetimeIndex, targets: np.ndarray
    ) -> tuple[Forecast, np.ndarray]:
        """Returns the forecasts, and the steps from each meter's last reading to its origin."""
        if len(unseen := np.array(readings.meters)[self._unseen(readings)]):
            message = f"The seven-day mean stands in for {name_some(unseen)}: no model of its own."
            warnings.warn(message, MeteraxWarning, 3)
        warn_of_unknown_future(self.network, readings, targets)
        slots = WallClock.of(readings).index(times)
        silences = (slots[targets[:, 0]] - slots[after_last_reading(readings)]).clip(0)
        first, leads = np.zeros(len(targets), int), silences if silences.any() else None
        return self.named(self.predict(readings, times, targets[:, None], first, leads)), silences

    def backtest(self, readings: Readings, cases: Cases) -> Forecast:
        """The forecasts that it would have made, each from the readings before its origin.

        A home measures its scale, adapts and calibrates once: at its first origin.
        """
        require_step(readings, self.step)
        targets = np.broadcast_to(cases.targets, (len(readings.meters), *cases.targets.shape))
        first, issued = cases.possible.argmax(1), cases.targets[:, 0] - cases.lead
        leads = np.full(len(targets), cases.lead) if cases.lead else None
        made = np.empty((1 + len(self._all_levels), *targets.shape), np.float32)
        whole = [(np.arange(len(targets)), readings, np.ones(targets.shape[:2], bool))]
        for rows, seen, valid in as_seen_from(readings, issued) if self.network.screens else whole:
            found = self.predict(seen, seen.times, *take((targets, first, leads), rows))
            row, origin = np.nonzero(valid)
            made[:, rows[row], origin] = found[:, row, origin]
        made[:, ~cases.possible] = np.nan
        return self.named(made)

    @property
    def _all_levels(self) -> tuple[float, ...]:
        return tuple(sorted({*BAND, *self.levels}))

    def named(self, made: np.ndarray) -> Forecast:
        return Forecast.of(made, self._all_levels)

    def _unseen(self, readings: Readings) -> np.ndarray:
        return positions(self.meters or readings.meters, readings.meters) < 0

    def predict(
        self,
        readings: Readings,
        times: pd.DatetimeIndex,
        targets: np.ndarray,
        first: np.ndarray,
        leads: np.ndarray | None = None,
    ) -> np.ndarray:
        """[1 + levels, *targets] of targets [meters, origins, horizon], adapted at each `first`.

        Each meter's forecasts are issued its `leads` steps before their origins.
        """
        wall = WallClock.of(readings)
        load, slots = wall.load(readings), wall.index(times)
        covariates = covariate_rows(self.network, readings, wall, self.country)
        stops = slots[targets[np.arange(len(targets)), first, 0]] - (0 if leads is None else leads)
        chosen = self._choose_models(readings, wall, load, stops)
        identifiers = positions(self.known, readings.meters) + 1
        sizes = _sizes(self, load, stops, targets.shape[1])
        how = self.ridge, self._all_levels, self.conformal
        network, params = self.network.for_history(sizes.steps), self.params
        if leads is None and targets[..., 0].size < _WORTH_COMPILING:
            network, params = as_any_baseline(network, params)
        forecast = functools.partial(_compiled(), network, how, sizes.transfer_days)
        made = np.empty((1 + len(self._all_levels), *targets.shape), np.float32)
        for start in range(0, len(load), sizes.homes):
            rows = np.arange(start, min(start + sizes.homes, len(load)))
            filled = np.resize(rows, sizes.homes)
            models, which = (params, self.scales), chosen[filled]
            if self.meters:  # Only their own models go to the devices.
                models, which = take(models, which), np.arange(sizes.homes)
            homes = (
                *jax.tree.map(sizes.lengthened, take((load, covariates), filled)),
                which,
                *take((identifiers, stops, leads), filled),
                slots[targets[filled]],
            )
            found = forecast((*models, wall.first_slot, self.transfer), homes, len(rows))
            made[:, rows] = np.asarray(found)[: len(rows)].swapaxes(0, 1)
        if (unseen := self._unseen(readings)).any():
            rule = Forecaster(
                WeeklyMean(self.network.per_day, self.horizon), {}, levels=self.levels
            )
            others = readings.select(np.array(readings.meters)[unseen].tolist())
            made[:, unseen] = rule.predict(others, times, *take((targets, first, leads), unseen))
        return made

    def _choose_models(
        self, readings: Readings, wall: WallClock, load: np.ndarray, stops: np.ndarray
    ) -> np.ndarray:
        if self.meters is not None:
            return np.maximum(positions(self.meters, readings.meters), 0)
        if self.clusters is None:
            return np.zeros(len(load), np.int32)
        past = np.where(np.arange(load.shape[1]) < stops[:, None], load, np.nan)
        past = lengthened(past, wall.per_day * bucket(past.shape[1] // wall.per_day, 64, 64), 1)
        profiles = weekday_profiles(past, past.shape[1], wall.per_day, wall.first_slot)
        assigned = np.asarray(_assigned(self.clusters, profiles))
        members = self.members or {}
        known = np.array([*members.values(), -1])[positions(list(members), readings.meters)]
        return np.where(known < 0, assigned, known)


@jax.jit
def _assigned(clusters: Clusters, profiles: PyTree) -> jax.Array:
    return jax.lax.map(clusters.assign, profiles, batch_size=64)


class _Sizes(NamedTuple):
    """What a forecast is compiled for: homes at once, and the lengths of their series."""

    homes: int
    steps: int
    transfer_days: int

    def lengthened(self, rows: np.ndarray) -> np.ndarray:
        return lengthened(rows, self.steps, 1)


def _sizes(forecaster: Forecaster, load: np.ndarray, stops: np.ndarray, origins: int) -> _Sizes:
    """Generous ones, which a growing history seldom leaves; but tight for a great deal of work."""
    per_day, homes = forecaster.network.per_day, bucket(len(load), 8, _HOMES_AT_ONCE)
    homes, days = min(homes, _HOMES_AT_ONCE), load.shape[1] // per_day
    if len(load) * origins < _WORTH_COMPILING:
        days = -(-series_length(days * per_day, homes) // per_day)
    adapted = 0
    if forecaster.transfer:
        longest = (stops - np.isfinite(load).argmax(1)).max() / per_day
        adapted = next((x for x in (1, 7) if longest <= x), MOST_DAYS)
    return _Sizes(homes, days * per_day, adapted)


@functools.cache
def _compiled() -> Callable[..., jax.Array]:
    return jax.jit(_forecast_homes, static_argnums=(0, 1, 2))


def _forecast_homes(
    model: ForecastNetwork, how: tuple, days: int, shared: PyTree, homes: PyTree, count: int
) -> jax.Array:
    """Of the first `count` homes."""

    def forecast(shared: PyTree, _: None, home: tuple[jax.Array, ...]) -> tuple[None, jax.Array]:
        series, covariates, chosen, identifier, stop, lead, targets = home
        models, scales, first_slot, transfer = shared
        params, scale = take((models, scales), chosen)
        limited = model.range_at(series, stop).limit(series) if model.screens else series
        if transfer:
            pairs = history_pairs(
                model, limited, stop, days, first_slot, transfer.summed, covariates
            )
            params, scale = transfer.adapt(model, params, pairs), pairs.scale
        scale = scale or measure_scale(limited, stop, model.per_day)
        # When the clock goes back, a later interval can have an earlier place on it.
        leads = (targets - targets[:, :1]).clip(0)
        in_home = InHome(
            *model.for_home(params, identifier), series, scale, first_slot, covariates, lead
        )
        return None, in_home.forecast(targets[:, 0], leads, stop, *how)

    adapts = days or how[0] is not None or how[2]
    on_cpu = 1 if adapts else int(np.clip(_WINDOWS_AT_ONCE // homes[-1].shape[1], 1, 4))
    engine = Engine(on_cpu if hardware.on_cpu() else _ACCELERATOR_BLOCK, jax.local_devices())
    present = jnp.where(jnp.arange(len(homes[0])) < count, 0, ABSENT)
    return engine.run(forecast, shared, None, present, homes)[1]
