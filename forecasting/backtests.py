"""The cases on which forecasts are made and scored."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.forecasting.quantiles import column_name

# A file of one day may have a gap, or 23 hours.
_LEAST_SHARE_OF_A_DAY = 0.75
_VALUES_AT_ONCE = 2**22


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
        """[meters, origins, horizon], NaN where there is no reading or no forecast."""
        return np.where(self.possible[..., None], readings.load[:, self.targets], np.nan)


class Forecasts(NamedTuple):
    """Arrays [meters, origins, horizon] in kW, NaN where no forecast was made."""

    kw: np.ndarray
    q10: np.ndarray
    q90: np.ndarray


class Quantiles(NamedTuple):
    """`Forecasts` with quantiles at `others` than the levels 0.1 and 0.9."""

    kw: np.ndarray
    q10: np.ndarray
    q90: np.ndarray
    others: dict[float, np.ndarray]


def by_level(made: Forecasts | Quantiles) -> dict[float, np.ndarray]:
    others = made.others if isinstance(made, Quantiles) else {}
    return dict(sorted({0.1: made.q10, 0.9: made.q90, **others}.items()))


def columns(made: Forecasts | Quantiles) -> dict[str, np.ndarray]:
    """`kw`, `q10`, `q90`, and then the other quantiles from the lowest."""
    quantiles = {column_name(level): values for level, values in by_level(made).items()}
    return {"kw": made.kw, "q10": made.q10, "q90": made.q90} | quantiles


def require_horizon(steps: int, horizon: int) -> None:
    """Of a test span with so many steps."""
    if steps < horizon:
        raise MeteraxError(
            f"The test span has {steps} steps, fewer than the horizon of {horizon}. "
            "Give a shorter --horizon or an earlier --test_from."
        )


def rolling_origins(start: int, stop: int, horizon: int) -> np.ndarray:
    """Origins `horizon` intervals apart from index `start`, whose horizons end by `stop`."""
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
    """Whether the week before each of origins [meters, n] holds about a day of readings."""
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
