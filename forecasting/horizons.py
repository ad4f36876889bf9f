"""Finds the intervals to forecast: the origins of a backtest, or the horizon after new readings."""

import dataclasses
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.outages import (
    after_last_reading,
    end_of_readings,
    new_flat_runs,
    silent_meters,
    stuck_meters,
)
from meterax.common.data.readings import Readings, resample
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.settings import check_horizon
from meterax.forecasting.forecasts import Forecast

# A file of one day may have a gap, or 23 hours.
_LEAST_SHARE_OF_A_DAY = 0.75
_VALUES_AT_ONCE = 2**22
MIDNIGHT, TOMORROW, LONGEST_SILENCE = "midnight", "tomorrow", 7 * clock.DAY


class Cases(NamedTuple):
    """Forecasts to make.

    Attributes:
        targets: [origins, horizon] indices into the readings; the first column is the origin.
        possible: [meters, origins], whether the week before holds about a day of readings.
        lead: steps by which each forecast is issued before its origin.
    """

    targets: np.ndarray
    possible: np.ndarray
    lead: int = 0

    def actual(self, readings: Readings) -> np.ndarray:
        """Gives the readings [meters, origins, horizon], with NaN where no forecast is possible."""
        return np.where(self.possible[..., None], readings.load[:, self.targets], np.nan)


def require_horizon(steps: int, horizon: int) -> None:
    """Refuses a test span that has fewer steps than the horizon."""
    if steps < horizon:
        raise MeteraxError(
            f"The test span has {steps} steps, fewer than the horizon of {horizon}. "
            "Give a shorter --horizon or an earlier --test_from."
        )


def rolling_origins(start: int, stop: int, horizon: int) -> np.ndarray:
    """Returns origins a horizon apart from index `start`, whose horizons end by `stop`."""
    require_horizon(stop - start, horizon)
    return np.arange(start, stop - horizon + 1, horizon)


def rolling_cases(readings: Readings, start: int, stop: int, horizon: int, lead: int = 0) -> Cases:
    origins = rolling_origins(start, stop, horizon)
    if (span := horizon * readings.step) % clock.DAY == pd.Timedelta(0):
        # Whole days keep their time of day when the clock changes.
        days = clock.grid(readings.edges[start], span, len(origins) + 1)
        origins = readings.edges.searchsorted(days)
        origins = origins[origins + horizon <= stop]
    everywhere = np.broadcast_to((origins - lead).clip(0), (len(readings.meters), len(origins)))
    return Cases(origins[:, None] + np.arange(horizon), has_history(readings, everywhere), lead)


def has_history(readings: Readings, origins: np.ndarray) -> np.ndarray:
    """Says whether the week before each of origins [meters, n] holds about a day of readings."""
    per_day = clock.steps_per_day(readings.step)
    found = np.empty(origins.shape, bool)
    for rows in stretches(len(origins), _VALUES_AT_ONCE // (readings.length + 1)):
        counts = np.pad(np.isfinite(readings.load[rows]), ((0, 0), (1, 0))).cumsum(1, np.int32)
        since = np.maximum(origins[rows] - 7 * per_day, 0)
        read = np.take_along_axis(counts, origins[rows], 1) - np.take_along_axis(counts, since, 1)
        found[rows] = read >= _LEAST_SHARE_OF_A_DAY * per_day
    return found


def stretches(count: int, longest: int) -> list[slice]:
    """Divides so many rows about equally."""
    parts = max(1, -(-count // max(longest, 1)))
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def next_horizon(
    readings: Readings, step: pd.Timedelta, horizon: int, timezone: str | None
) -> tuple[Readings, pd.DatetimeIndex, np.ndarray]:
    """Returns the meters that can be forecast, their stamps, and targets [meters, horizon].

    `timezone` is the one that the model learned in.
    """
    readings = _with_history(_without_strays(at_step(readings, step)), timezone)
    origins = after_last_reading(readings)
    times = clock.grid(readings.start, step, readings.length + horizon)
    if (behind := origins < origins.max()).any():
        message = (
            f"The readings of {name_some(np.array(readings.meters)[behind])} stop before the "
            f"others', as early as {times[origins.min()]}. So their forecasts are for other "
            "intervals, and cannot be added up. --origin gives all the same ones."
        )
        warnings.warn(message, MeteraxWarning, 3)
    return _without_flat_runs(readings), times, origins[:, None] + np.arange(horizon)


def common_horizon(
    readings: Readings,
    step: pd.Timedelta,
    horizon: int,
    timezone: str | None,
    origin: clock.Stamp | None,
) -> tuple[Readings, np.ndarray]:
    """Returns the meters that can be forecast from one origin, and the targets from there.

    `Forecaster.forecast_from` describes the `origin`.
    """
    readings = _without_strays(at_step(readings, step))
    newest = readings.edges[after_last_reading(readings).max()]
    stamp = _origin_stamp(origin, newest)
    if not readings.start < stamp <= newest + LONGEST_SILENCE:
        raise MeteraxError(
            f"The readings run from {readings.start} to {newest}. Give an --origin after their "
            f"start and at most a week after their end, not {stamp}."
        )
    end = horizon_end(stamp, step, horizon)
    readings = readings.padded(0, max(0, (end - readings.edges[-1]) // step + 2))
    if readings.times[first := readings.index(stamp)] != stamp:
        raise MeteraxError(
            f"No interval of the model starts at --origin={stamp}. "
            f"The next is at {readings.times[first]}."
        )
    if stamp < newest:
        warnings.warn(f"Not used: the readings from {stamp} on.", MeteraxWarning, 3)
    readings.kw[:, first:] = np.nan  # `padded` has made a copy.
    stops = after_last_reading(readings)
    if (stale := (stops > 0) & (readings.edges[stops] < stamp - LONGEST_SILENCE)).any():
        names = np.array(readings.meters)[stale].tolist()
        warnings.warn(f"Left out {name_some(names)}: silent for over a week.", MeteraxWarning, 3)
        readings = readings.without(names)
    readings = _with_history(readings.between(0, end), timezone)
    if len(silent := silent_meters(readings)):
        message = f"Silent: {_since(silent)}. The forecast rests on the readings before that."
        warnings.warn(message, MeteraxWarning, 3)
    return _without_flat_runs(readings), np.arange(first, readings.length)


def horizon_end(origin: pd.Timestamp, step: pd.Timedelta, horizon: int) -> pd.Timestamp:
    """Returns where a horizon ends. Whole days from a midnight are calendar days."""
    days, rest = divmod(horizon * step, clock.DAY)
    whole_days = not rest and origin == clock.day_start(origin)
    return clock.day_start(origin, days) if whole_days else origin + horizon * step


def _origin_stamp(origin: clock.Stamp | None, newest: pd.Timestamp) -> pd.Timestamp:
    if origin not in (MIDNIGHT, TOMORROW):
        return newest if origin is None else clock.parse_stamp(origin, newest)
    last_day = newest - pd.Timedelta(seconds=1)
    ends_yesterday = last_day.date() != pd.Timestamp.now(newest.tz).date()
    return clock.day_start(last_day, 1 + (origin == TOMORROW and ends_yesterday))


def _without_strays(readings: Readings) -> Readings:
    end = end_of_readings(np.isfinite(readings.load).sum(0), readings.step)
    if not (stray := np.isfinite(readings.load[:, end:]).any(1)).any():
        return readings
    message = (
        f"Not used: stray readings of {name_some(np.array(readings.meters)[stray])}, dated well "
        f"after {readings.edges[end]}, where all the others end."
    )
    warnings.warn(message, MeteraxWarning, 4)
    kw = readings.kw.copy()  # The covariates stay, because they may be those of the horizon.
    kw[:, end:] = np.nan
    return dataclasses.replace(readings, kw=kw)


def _without_flat_runs(readings: Readings) -> Readings:
    runs = new_flat_runs(readings).doubted_at(after_last_reading(readings))
    if len(stuck := stuck_meters(readings, runs)):
        message = f"Stuck on one value: {_since(stuck)}. That is a gap until it has lasted a week."
        warnings.warn(message, MeteraxWarning, 4)
    return runs.blanked(readings)


def _since(stamps: pd.Series) -> str:
    return name_some(f"{meter} since {stamp:%Y-%m-%d %H:%M}" for meter, stamp in stamps.items())


def _with_history(readings: Readings, timezone: str | None) -> Readings:
    if timezone not in (None, "UTC") and str(readings.start.tz) == "UTC":
        message = (
            f"The model learned the clock of {timezone}, and these readings are in UTC. "
            "Give the --timezone of their homes."
        )
        warnings.warn(message, MeteraxWarning, 4)
    names = np.array(readings.meters)
    able = has_history(readings, after_last_reading(readings)[:, None])[:, 0]
    short = "too little history. A forecast needs a day of readings in a meter's last week."
    if not able.any():
        raise MeteraxError(f"Cannot forecast {name_some(names) or 'any meter'}: {short}")
    if not able.all():
        warnings.warn(f"Left out {name_some(names[~able])}: {short}", MeteraxWarning, 4)
    return readings.select(names[able].tolist())


def forecast_frame(
    meters: np.ndarray, times: pd.DatetimeIndex, targets: np.ndarray, made: Forecast
) -> pd.DataFrame:
    """Lays a forecast out as `meter, time, kw, q10, q90` and any other quantiles."""
    keys = {"meter": meters.repeat(targets.shape[1]), "time": times[targets.ravel()]}
    return pd.DataFrame(keys | {name: kw.ravel() for name, kw in made.columns().items()})


def at_step(readings: Readings, step: pd.Timedelta) -> Readings:
    """Resamples the readings to a model's step, and refuses coarser ones."""
    if readings.step > step:
        have = clock.format_step(readings.step)
        raise MeteraxError(
            f"The model forecasts steps of {clock.format_step(step)}, but the readings are {have} "
            f"apart. Give finer readings, or train a model with --step={have}."
        )
    return resample(readings, step)


def shortened_horizon(longest: int, asked: int | None) -> int:
    check_horizon(horizon := longest if asked is None else asked)
    if horizon > longest:
        raise MeteraxError(f"The model forecasts {longest} steps. Give no longer a --horizon.")
    return horizon


def require_step(readings: Readings, step: pd.Timedelta) -> None:
    if readings.step != step:
        raise MeteraxError(f"Resample the readings to {clock.format_step(step)} first.")


def common_span(one: tuple[str, str] | None, other: tuple[str, str]) -> tuple[str, str] | None:
    """Returns the overlap of two spans, as `Readings.wall_span` gives them, or None."""
    if one and one[0] < other[1] and other[0] < one[1]:
        return max(one[0], other[0]), min(one[1], other[1])
    return None
