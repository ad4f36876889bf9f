"""Load on the local clock, where every day has the same number of steps.

People keep to the clock on the wall, so "the same time yesterday" is 23 or 25 hours ago after a
clock change. On this grid it is always one day of steps ago. The hour that the clock skips is a
gap, and of the hour that it repeats the first pass is kept, so nothing moves back in time.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings

_FIRST_MONDAY = pd.Timestamp("2001-01-01")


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
        """The slot of index 0. Slots count steps from Monday 1 January 2001, 00:00."""
        return (self.start - _FIRST_MONDAY).days * self.per_day

    def index(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The nearest slot: a clock change moves steps of several hours off the grid."""
        elapsed = times.tz_localize(None) - self.start
        return np.asarray((elapsed + self.step / 2) // self.step, np.int32)

    def load(self, readings: Readings) -> np.ndarray:
        """The load [meters, time] on this grid, in whole days."""
        return self.place(readings.load, readings.times)

    def rows(self, readings: Readings, covariates: Iterable[str]) -> np.ndarray:
        """[meters, time, 1 + covariates]: the load and the named covariates on this grid."""
        columns = readings.load, *(readings.covariates[name] for name in covariates)
        return np.stack([self.place(column, readings.times) for column in columns], -1)

    def place(self, values: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
        """Values [meters, times] on this grid, in whole days."""
        slots, firsts = np.unique(self.index(times), return_index=True)
        length = (slots[-1] // self.per_day + 1) * self.per_day
        if length == len(slots) == len(times):
            return values
        placed = np.full((len(values), length), np.nan, np.float32)
        placed[:, slots] = values[:, firsts]
        return placed
