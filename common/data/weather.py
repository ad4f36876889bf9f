"""Weather beside the readings: which column is the temperature, and observations on their grid."""

import dataclasses
import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.names import positions
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some

# The covariate that forecasters read, in °C.
TEMPERATURE = "temperature_c"
TEMPERATURE_UNITS = ("C", "F", "K")

_NAMES = re.compile(r"temp(?!o)|dry ?bulb|^(tmp[cf]?|t|ta|t2m|tavg|tt|tt tu|t out|tre200\w*)( .)?$")
_OTHER_TEMPERATURES = re.compile(
    r"dew|wet|feel|appar|chill|index|soil|ground|water|sea|indoor|inside|room|innen|min\b|max\b|"
    r"minim|maxim|flag|qual|source|daily|monthly|attempt|taupunkt|boden|rosee"
)
_UNITS = {"C": r"\bc\b|celsius|degc|tmpc", "F": r"\bf\b|fahrenheit|degf|tmpf", "K": r"\bk\b|kelvin"}
_COLDEST, _HOTTEST = -70, 60
_LONGEST_GAP = pd.Timedelta(hours=6)


def temperature_column(names: Iterable[str]) -> str | None:
    """The first of the names that means the temperature of the outdoor air."""
    found = [
        n for n in names if _NAMES.search(_words(n)) and not _OTHER_TEMPERATURES.search(_words(n))
    ]
    return TEMPERATURE if TEMPERATURE in found else next(iter(found), None)


def named_unit(name: str) -> str | None:
    return next((unit for unit, word in _UNITS.items() if re.search(word, _words(name))), None)


def in_celsius(values: np.ndarray, name: str, unit: str | None = None) -> np.ndarray:
    """The unit is the given one, or that in the column's name, or else the one that fits."""
    if unit is not None and unit not in TEMPERATURE_UNITS:
        raise MeteraxError(f"--temperature_unit is '{unit}'. Give C, F or K.")
    unit = unit or named_unit(name)
    if unit is None and len(plausible := values[np.abs(values) < 400]):
        middle, high = np.quantile(plausible, [0.5, 0.98])
        unit = "K" if middle > 200 else "F" if middle > 36 or high > 48 else "C"
        taken = "kelvin" if unit == "K" else f"°{unit}"
        message = f"'{name}' names no unit, and is taken as {taken}; --temperature_unit overrules."
        warnings.warn(message, MeteraxWarning, 2)
    celsius = (values - 32) / 1.8 if unit == "F" else values - 273.15 if unit == "K" else values
    lowest, highest = (x.reduce(celsius, None, initial=0) for x in (np.fmin, np.fmax))
    if lowest < _COLDEST or highest > _HOTTEST:
        impossible = (celsius < _COLDEST) | (celsius > _HOTTEST)
        found = f"'{name}' holds {values[impossible][0]:g}, which in °{unit or 'C'} is no weather"
        if impossible.sum() > np.isfinite(celsius).sum() / 2:
            raise MeteraxError(f"{found}. Give degrees, and check --temperature_unit.")
        warnings.warn(f"{found}. Such values are taken as gaps.", MeteraxWarning, 2)
        celsius = np.where(impossible, np.nan, celsius)
    return celsius.astype(np.float32, copy=False)


def with_temperature(readings: Readings, unit: str | None = None) -> Readings:
    """With their temperature column, if they have one, in °C as `temperature_c`."""
    if (name := temperature_column(readings.covariates)) is None:
        return readings
    others = {other: values for other, values in readings.covariates.items() if other != name}
    celsius = in_celsius(readings.covariates[name], name, unit)
    return dataclasses.replace(readings, covariates={TEMPERATURE: celsius} | others)


def with_weather(
    readings: Readings, weather: pd.DataFrame, ahead: clock.Step | None = None
) -> Readings:
    """The readings with each column of `weather` as a covariate.

    Args:
        readings: at any step.
        weather: `time`, the moment of each observation or forecast; numbers; and `meter`, if each
            has its own. Stamps with no zone are on the readings' clock. An interval gets the mean
            of the line through the observations. A gap of over six hours stays a gap.
        ahead: lengthen the readings by this much, to hold the weather of the time to forecast.
    """
    if ahead is not None:
        readings = readings.padded(0, -(-pd.Timedelta(ahead) // readings.step))
    seconds = _seconds(pd.DatetimeIndex(weather["time"]), readings)
    edges = np.asarray((readings.edges - readings.start).total_seconds())
    groups = weather.groupby("meter", observed=True).indices if "meter" in weather else {}
    places = [str(place) for place in groups]
    found = positions(places, readings.meters)
    # One place that is no meter is the station of all.
    shared = len(places) < 2 and (found < 0).all()
    if not shared and (without := np.array(readings.meters)[found < 0].tolist()):
        if len(without) == len(readings.meters):
            raise MeteraxError(
                f"The weather is for {name_some(places)}, and none of those is a meter. "
                "Give one station's weather, or name each row's meter."
            )
        warnings.warn(f"There is no weather for {name_some(without)}.", MeteraxWarning, 2)

    def on_grid(values: np.ndarray) -> np.ndarray:
        if shared:
            return np.broadcast_to(_interval_means(seconds, values, edges), readings.load.shape)
        rows = [*groups.values(), np.zeros(0, int)]
        own = (rows[place] for place in found)
        return np.stack([_interval_means(seconds[index], values[index], edges) for index in own])

    names = weather.columns.drop(["time", "meter"], errors="ignore")
    added = {name: on_grid(weather[name].to_numpy(float)) for name in names}
    if not any(np.isfinite(values).any() for values in added.values()):
        raise MeteraxError(
            f"The weather, from {weather['time'].min()} to {weather['time'].max()}, covers none of "
            f"the time from {readings.start} to {readings.edges[-1]}. Give weather for that time."
        )
    return dataclasses.replace(readings, covariates={**readings.covariates, **added})


def _words(name: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("℃", " c").replace("℉", " f")
    return " ".join(re.findall(r"[a-z0-9]+", spaced.lower().replace("é", "e")))


def _seconds(times: pd.DatetimeIndex, readings: Readings) -> np.ndarray:
    """From the start of the readings."""
    if times.tz and not readings.timezone:
        if str(times.tz) == "UTC":
            raise MeteraxError(
                "The weather's stamps are in UTC, and the readings have no time zone. "
                "Give the readings' --timezone."
            )
        times = times.tz_localize(None)
    elif readings.timezone and not times.tz:
        times = clock.localize(times, readings.start)
    return np.asarray((times - readings.start).total_seconds())


def _interval_means(seconds: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    known = np.isfinite(values) & np.isfinite(seconds)
    at, which = np.unique(seconds[known], return_inverse=True)
    if len(at) < 2:
        return np.full(len(edges) - 1, np.nan, np.float32)
    values = np.bincount(which, values[known]) / np.bincount(which)
    knots = np.union1d(at, edges)
    line = np.interp(knots, at, values)
    area = np.concatenate([[0], np.cumsum(np.diff(knots) * (line[1:] + line[:-1]) / 2)])
    means = np.diff(area[np.searchsorted(knots, edges)]) / np.diff(edges)
    # An observation holds for one usual spacing, so that a day's last hour needs no later one.
    middles, usual = (edges[1:] + edges[:-1]) / 2, np.median(np.diff(at))
    bounds = np.concatenate([[-np.inf], at, [np.inf]])
    after = np.searchsorted(bounds, middles)
    bridged = bounds[after] - bounds[after - 1] <= max(_LONGEST_GAP.total_seconds(), usual)
    held = middles - bounds[after - 1] < usual
    return np.where(bridged | held, means, np.nan).astype(np.float32)
