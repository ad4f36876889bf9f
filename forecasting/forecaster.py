"""A trained forecaster: all that is needed to forecast for any meter."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Mapping

import jax
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.names import positions
from meterax.common.data.quantities import with_quantity
from meterax.common.data.readings import LOAD, Readings
from meterax.common.data.wall_clock import WallClock
from meterax.common.errors import MeteraxWarning, name_some
from meterax.common.parallel import Engine, take
from meterax.common.store.models import stored
from meterax.common.types import Params, PyTree
from meterax.forecasting.backtests import Cases, Forecasts, Quantiles
from meterax.forecasting.clusters import Clusters, weekday_profiles
from meterax.forecasting.covariates import covariate_rows, warn_of_unknown_future
from meterax.forecasting.horizons import (
    after_last_reading,
    common_horizon,
    forecast_frame,
    next_horizon,
    require_step,
)
from meterax.forecasting.in_home import InHome
from meterax.forecasting.networks.base import NETWORKS, ForecastNetwork
from meterax.forecasting.networks.baselines import WeeklyMean
from meterax.forecasting.quantiles import BAND, parse_levels
from meterax.forecasting.scales import Scale, measure_scale
from meterax.forecasting.transfer import MOST_DAYS, Transfer, history_pairs

_HOMES_AT_ONCE = 1024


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
        made = self._ahead(readings, times, targets, None)
        return forecast_frame(np.array(readings.meters), times, targets, made)

    def forecast_from(self, readings: Readings, origin: clock.Stamp | None = None) -> pd.DataFrame:
        """As `forecast`, but of the same intervals for every meter, from the readings before them.

        `origin` is a stamp, or `"midnight"` for the first one after the newest reading; by default
        it is the end of that reading. A meter may have been silent for up to a week before it.
        """
        readings, cases, made = self.from_origin(readings, origin)
        targets = cases.targets.repeat(len(readings.meters), 0)
        return forecast_frame(np.array(readings.meters), readings.times, targets, made)

    def from_origin(
        self, readings: Readings, origin: clock.Stamp | None
    ) -> tuple[Readings, Cases, Forecasts | Quantiles]:
        readings = with_quantity(readings, self.quantity)
        readings, targets = common_horizon(readings, self.step, self.horizon, self.timezone, origin)
        slots, count = WallClock.of(readings).index(readings.edges), len(readings.meters)
        silences = (slots[targets[0]] - slots[after_last_reading(readings)]).clip(0)
        made = self._ahead(
            readings,
            readings.times,
            np.tile(targets, (count, 1)),
            silences if silences.any() else None,
        )
        return readings, Cases(targets[None], np.ones((count, 1), bool), int(silences.min())), made

    def _ahead(
        self,
        readings: Readings,
        times: pd.DatetimeIndex,
        targets: np.ndarray,
        leads: np.ndarray | None,
    ) -> Forecasts | Quantiles:
        if len(unseen := np.array(readings.meters)[self._unseen(readings)]):
            message = f"The seven-day mean stands in for {name_some(unseen)}: no model of its own."
            warnings.warn(message, MeteraxWarning, 3)
        warn_of_unknown_future(self.network, readings, targets)
        first = np.zeros(len(targets), int)
        return self.named(self.predict(readings, times, targets[:, None], first, leads))

    def backtest(self, readings: Readings, cases: Cases) -> Forecasts | Quantiles:
        """The forecasts that it would have made, each from the readings before its origin.

        A home measures its scale, adapts and calibrates once: at its first origin.
        """
        require_step(readings, self.step)
        targets = np.broadcast_to(cases.targets, (len(readings.meters), *cases.targets.shape))
        leads = np.full(len(targets), cases.lead) if cases.lead else None
        made = self.predict(readings, readings.times, targets, cases.possible.argmax(1), leads)
        made[:, ~cases.possible] = np.nan
        return self.named(made)

    @property
    def _all_levels(self) -> tuple[float, ...]:
        return tuple(sorted({*BAND, *self.levels}))

    def named(self, made: np.ndarray) -> Forecasts | Quantiles:
        others = dict(zip(self._all_levels, made[1:], strict=True))
        band = Forecasts(made[0], *(others.pop(level) for level in BAND))
        return Quantiles(*band, others) if others else band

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
        devices = jax.local_device_count()
        width = devices * math.ceil(len(load) / math.ceil(len(load) / _HOMES_AT_ONCE) / devices)
        shared, parts = (self.params, self.scales, wall.first_slot, self.transfer), []
        longest = (stops - np.isfinite(load).argmax(1)).max()
        days = int(np.clip(-(-longest // wall.per_day), 1, MOST_DAYS)) if self.transfer else 0
        how = self.ridge, self._all_levels, self.conformal
        for start in range(0, len(load), width):
            rows = np.arange(start, start + width).clip(max=len(load) - 1)
            homes = (
                *jax.tree.map(lambda x: _bucketed(x, wall.per_day), take((load, covariates), rows)),
                *take((chosen, identifiers, stops, leads), rows),
                slots[targets[rows]],
            )
            parts.append(np.asarray(_forecast_homes(self.network, how, days, shared, homes)))
        made = np.concatenate(parts)[: len(load)].swapaxes(0, 1)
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
        profiles = weekday_profiles(past, past.shape[1], wall.per_day, wall.first_slot)
        assigned = np.asarray(jax.lax.map(self.clusters.assign, profiles, batch_size=64))
        members = self.members or {}
        known = np.array([*members.values(), -1])[positions(list(members), readings.meters)]
        return np.where(known < 0, assigned, known)


def _bucketed(rows: np.ndarray, per_day: int) -> np.ndarray:
    """With missing days added up to a power of two, so that a growing history seldom compiles."""
    days = rows.shape[1] // per_day
    bucket = min(max(64, 1 << (days - 1).bit_length()), -(-days // 256) * 256)
    widths = [(0, 0), (0, (bucket - days) * per_day), *[(0, 0)] * (rows.ndim - 2)]
    return np.pad(rows, widths, constant_values=np.nan)


@functools.partial(jax.jit, static_argnames=("model", "how", "days"))
def _forecast_homes(
    model: ForecastNetwork, how: tuple, days: int, shared: PyTree, homes: PyTree
) -> jax.Array:
    def forecast(shared: PyTree, home: tuple[jax.Array, ...]) -> jax.Array:
        series, covariates, chosen, identifier, stop, lead, targets = home
        models, scales, first_slot, transfer = shared
        params, scale = take((models, scales), chosen)
        if transfer:
            pairs = history_pairs(
                model, series, stop, days, first_slot, transfer.summed, covariates
            )
            params, scale = transfer.adapt(model, params, pairs), pairs.scale
        scale = scale or measure_scale(series, stop, model.per_day)
        # When the clock goes back, a later interval can have an earlier place on it.
        leads = (targets - targets[:, :1]).clip(0)
        in_home = InHome(
            *model.for_home(params, identifier), series, scale, first_slot, covariates, lead
        )
        return in_home.forecast(targets[:, 0], leads, stop, *how)

    return Engine.local(len(homes[0])).map(forecast, shared, homes)
