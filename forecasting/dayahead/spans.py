"""Which windows train a day-ahead model, and which validate it."""

import dataclasses

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.forecasting.dayahead.inputs import Inputs, Series
from meterax.forecasting.dayahead.task import Places

# Weekdays take turns in a fold, because 7 does not divide it.
_FOLDS = 11
_FEWEST_CHECKS, _MOST_CHECKS = 128, 1024


def usual_validation_days(span: pd.Timedelta) -> int:
    """A quarter of the days before the test span, up to a year. Xiong has one year of four."""
    return int(np.clip(round(span / clock.DAY / 4), 1, 365))


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Readings before the test span, as windows.

    Attributes:
        inputs: how they are read.
        series: the readings.
        validation_from: the index in `series` of the validation span.
        stop: and of its end.
    """

    inputs: Inputs
    series: Series
    validation_from: int
    stop: int

    def held_out(self, fold: int | None) -> np.ndarray:
        """[time], the targets that validate: a fold's days, or for None the validation span."""
        time = np.arange(self.series.load.shape[1])
        if fold is None:
            return time >= self.validation_from
        return (self.stop - 1 - time) // self.inputs.per_day % _FOLDS == fold % _FOLDS

    def windows(self, targets: np.ndarray, least: int = 1) -> Places:
        """Those with half a day of past, and `least` readings among the `targets` [time]."""
        inputs, load = self.inputs, np.asarray(self.series.load)
        # A meter that was flat in training has no scale for its errors.
        read = np.isfinite(load) & (np.asarray(self.series.scales)[:, 1:] > 0)
        origins = np.arange(inputs.margin, self.stop)
        past = _counts(read, origins - inputs.lookback, origins)
        ahead = _counts(read & targets, origins, origins + inputs.horizon)
        meter, at = np.nonzero((2 * past >= inputs.per_day) & (ahead >= least))
        return Places(meter.astype(np.int32), origins[at].astype(np.int32))

    def aligned(self, places: Places) -> np.ndarray:
        """Whether each starts at the time of day at which the test span does, or a horizon on."""
        return (self.stop - places.origin) % min(self.inputs.horizon, self.inputs.per_day) == 0

    def checks(self, targets: np.ndarray) -> Places:
        """Windows to validate on: the aligned ones, and others if those are few."""
        places = self.windows(targets)
        order = np.random.default_rng(0).permutation(len(places.origin))
        aligned = self.aligned(places)[order]
        count = np.clip(aligned.sum(), _FEWEST_CHECKS, _MOST_CHECKS)
        return places.where(np.sort(order[np.argsort(~aligned, stable=True)][:count]))


def require_windows(places: Places, purpose: str, readings: Readings) -> None:
    if not len(places.origin):
        raise MeteraxError(
            f"There is nothing to {purpose} from {readings.start} to {readings.edges[-1]}: no load "
            "that varies, after half a day of readings. Give more data, or other dates."
        )


def _counts(mask: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    totals = np.pad(mask.cumsum(1, dtype=np.int32), ((0, 0), (1, 0)))
    return totals[:, stops] - totals[:, starts]
