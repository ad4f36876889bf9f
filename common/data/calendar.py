"""Puts readings on the local clock, and gives each step there its calendar and holidays.

People keep to the clock on the wall, so "the same time yesterday" is 23 or 25 hours ago after a
clock change. On this grid it is always one day of steps ago. The hour that the clock skips is a
gap, and of the hour that it repeats the first pass is kept, so nothing moves back in time.

A slot is a count of steps on that clock from Monday 1 January 2001.
"""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError

FIRST_MONDAY = pd.Timestamp("2001-01-01")
FEATURES = ("hour", "weekday", "day_of_month", "week", "day_of_year")
_RANGES = (24.0, 6.0, 30.0, 52.0, 365.0)
_DAYS_IN_FOUR_YEARS = 1461


@dataclasses.dataclass(frozen=True)
class WallClock:
    """A grid that starts in the first step of a local day.

    Attributes:
        start: the plain stamp of index 0.
        step: the length of an interval.
    """

    start: pd.Timestamp
    step: pd.Timedelta

    @classmethod
    def of(cls, readings: Readings) -> "WallClock":
        first = readings.start.tz_localize(None)
        return cls(first.normalize() + (first - first.normalize()) % readings.step, readings.step)

    @property
    def per_day(self) -> int:
        return clock.steps_per_day(self.step)

    @property
    def first_slot(self) -> int:
        """Returns the slot of index 0. Slots count steps from Monday 1 January 2001, 00:00."""
        return (self.start - FIRST_MONDAY).days * self.per_day

    def index(self, times: pd.DatetimeIndex) -> np.ndarray:
        """Gives nearest slots, since a clock change moves steps of several hours off the grid."""
        elapsed = times.tz_localize(None) - self.start
        return np.asarray((elapsed + self.step / 2) // self.step, np.int32)

    def load(self, readings: Readings) -> np.ndarray:
        """Returns the load [meters, time] on this grid, in whole days."""
        return self.place(readings.load, readings.times)

    def rows(self, readings: Readings, covariates: Iterable[str]) -> np.ndarray:
        """Gives [meters, time, 1 + covariates]: the load and the named covariates on this grid."""
        columns = readings.load, *(readings.covariates[name] for name in covariates)
        return np.stack([self.place(column, readings.times) for column in columns], -1)

    def place(self, values: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
        """Puts values [meters, times] on this grid, in whole days."""
        slots, firsts = np.unique(self.index(times), return_index=True)
        length = (slots[-1] // self.per_day + 1) * self.per_day
        if length == len(slots) == len(times):
            return values
        placed = np.full((len(values), length), np.nan, np.float32)
        placed[:, slots] = values[:, firsts]
        return placed


def calendar_features(slots: jax.Array, per_day: int) -> jax.Array:
    """Returns the `FEATURES` [..., 5], from 0 to 1. Weeks are ISO's, and years 1901 to 2099."""
    day, time = jnp.divmod(slots, per_day)
    weekday, (day_of_year, leap) = day % 7, _day_of_year(day)
    week = _day_of_year(day - weekday + 3)[0] // 7  # A week belongs to the year of its Thursday.
    # From March on, five months take 153 days.
    from_march = day_of_year - 59 - leap
    day_of_month = jnp.where(from_march < 0, day_of_year % 31, (5 * from_march + 2) % 153 // 5)
    columns = time * (24 / per_day), weekday, day_of_month, week, day_of_year
    return jnp.stack([x / most for x, most in zip(columns, _RANGES, strict=True)], -1)


def clock_features(slots: jax.Array, per_day: int) -> jax.Array:
    """Returns [..., 7]: three harmonics of the time of day, and whether it is the weekend."""
    day, time = jnp.divmod(slots, per_day)
    angle = time * (2 * jnp.pi / per_day)
    waves = [wave(harmonic * angle) for harmonic in (1, 2, 3) for wave in (jnp.sin, jnp.cos)]
    return jnp.stack([*waves, day % 7 >= 5], -1)


def _day_of_year(day: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Returns the day of the year from 0, and whether the year is a leap year."""
    within = day % _DAYS_IN_FOUR_YEARS
    year = jnp.minimum(within // 365, 3)
    return within - 365 * year, year == 3


def holidays_on(times: pd.DatetimeIndex, country: str | None) -> np.ndarray:
    """Names each stamp's holiday, or gives "". A day off in lieu bears the holiday's own name."""
    if not country:
        return np.full(len(times), "")
    known = _country_calendar(country)
    which, days = pd.factorize(times.normalize())
    return np.array([re.split(r" \(|; ", known.get(day, ""))[0] for day in days.date])[which]


def rest_day(country: str | None, when: pd.Timestamp) -> int:
    """Returns the last weekday of a country's weekend at that time, with Monday as 0."""
    week = pd.date_range(when.date(), periods=7)
    weekend = week.map(_country_calendar(country).is_weekend) if country else week.day_of_week >= 5
    return int(week.day_of_week[np.array(weekend, bool)].max())


def _country_calendar(country: str) -> Any:
    import holidays

    code, _, region = country.partition("-")
    try:
        regions = holidays.country_holidays(code.upper()).get_subdivision_aliases()
        named = {x.casefold(): own for own, aliases in regions.items() for x in (own, *aliases)}
        subdivision = named.get(region.casefold(), region.upper() or None)
        return holidays.country_holidays(code.upper(), subdivision, language="en_US")
    except NotImplementedError:
        raise MeteraxError(
            f"There are no holidays for --country={country}. "
            "Give an ISO 3166 code such as US, or one with a region such as AU-NSW."
        ) from None
