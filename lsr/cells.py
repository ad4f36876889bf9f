"""The parts of a coarse interval for which a value is wanted (He, 5.2.3)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.errors import MeteraxError
from meterax.common.types import Array


def coordinates(count: int) -> np.ndarray:
    """The centres of `count` equal parts of [-1, 1] (eqs. 5.5 and 5.6)."""
    return (2 * np.arange(1, count + 1) - 1 - count) / count


_MOST_FACTOR = 3600


class Cells(NamedTuple):
    """Arrays [..., time or 1, cells].

    Attributes:
        offsets: a cell's centre, where its interval runs from -1 to 1. This is the difference of
            coordinates in eq. 5.10 times the profile's length, so that any length will do.
        widths: its share of the interval.
    """

    offsets: Array
    widths: Array

    @classmethod
    def even(cls, factor: int) -> "Cells":
        return cls(coordinates(factor)[None], np.full((1, factor), 1 / factor))

    @classmethod
    def between(cls, starts: Array, ends: Array) -> "Cells":
        """From positions that run from 0 to 1 over the interval."""
        return cls(starts + ends - 1, ends - starts)

    @property
    def starts(self) -> Array:
        return (self.offsets + 1 - self.widths) / 2

    @property
    def ends(self) -> Array:
        return (self.offsets + 1 + self.widths) / 2


def check_finer(from_step: pd.Timedelta, to_step: pd.Timedelta) -> None:
    coarse, fine = clock.format_step(from_step), clock.format_step(to_step)
    if to_step >= from_step:
        raise MeteraxError(f"{fine} is not finer than {coarse}. Give a shorter --to_step.")
    if from_step / to_step > _MOST_FACTOR:
        raise MeteraxError(
            f"{fine} is more than {_MOST_FACTOR} times finer than {coarse}. "
            "Give a longer --to_step."
        )
