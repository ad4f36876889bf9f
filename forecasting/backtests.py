"""The cases on which forecasts are made and scored."""

from typing import NamedTuple

import numpy as np

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.forecasting.quantiles import column_name

# A file of one day may have a gap, or 23 hours.
_LEAST_SHARE_OF_A_DAY = 0.75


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


def rolling_origins(start: int, stop: int, horizon: int) -> np.ndarray:
    """Origins `horizon` intervals apart from index `start`, whose horizons end by `stop`."""
    origins = np.arange(start, stop - horizon + 1, horizon)
    if not len(origins):
        raise MeteraxError(
            f"The test span has {stop - start} steps, fewer than the horizon of {horizon}. "
            "Give a shorter --horizon or an earlier --test_from."
        )
    return origins


def rolling_cases(readings: Readings, start: int, stop: int, horizon: int, lead: int = 0) -> Cases:
    origins = rolling_origins(start, stop, horizon)
    everywhere = np.broadcast_to((origins - lead).clip(0), (len(readings.meters), len(origins)))
    return Cases(origins[:, None] + np.arange(horizon), has_history(readings, everywhere), lead)


def has_history(readings: Readings, origins: np.ndarray) -> np.ndarray:
    """Whether the week before each of origins [meters, n] holds about a day of readings."""
    per_day = clock.steps_per_day(readings.step)
    counts = np.zeros((len(readings.meters), readings.length + 1), np.int32)
    np.cumsum(np.isfinite(readings.load), axis=1, out=counts[:, 1:])
    since = np.maximum(origins - 7 * per_day, 0)
    read = np.take_along_axis(counts, origins, 1) - np.take_along_axis(counts, since, 1)
    return read >= _LEAST_SHARE_OF_A_DAY * per_day
