"""Finds gaps, flat lines and spikes in the load. Nothing here changes a reading."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from meterax.common.data.readings import Readings

FLAT_FOR = pd.Timedelta(days=1)
SPIKE_FACTOR = 10.0
_VALUES_AT_ONCE = 2**22
_FEWEST_FLAT_READINGS = 4
_FEWEST_FOR_SPIKES = 20


def gaps(readings: Readings) -> pd.DataFrame:
    """Runs of missing readings between a meter's first and last: `meter, start, intervals`."""

    def inside_and_missing(load: np.ndarray) -> np.ndarray:
        known = ~np.isnan(load)
        begun = np.maximum.accumulate(known, axis=1)
        return ~known & begun & np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]

    return _runs(readings, inside_and_missing)


def flat_lines(readings: Readings, at_least: pd.Timedelta = FLAT_FOR) -> pd.DataFrame:
    """Runs of one value, as from a stuck meter or an empty home: `meter, start, intervals`."""
    shortest = max(_FEWEST_FLAT_READINGS, -(-at_least // readings.step))
    runs = _runs(readings, lambda load: load[:, 1:] == load[:, :-1], shortest - 1)
    return runs.assign(intervals=runs["intervals"] + 1)


def spikes(readings: Readings, factor: float = SPIKE_FACTOR) -> pd.DataFrame:
    """Runs over `factor` times a meter's 99th percentile in size: `meter, start, intervals`.

    The percentile is of readings other than zero, since an idle meter would make any use a spike.
    """

    def too_large(load: np.ndarray) -> np.ndarray:
        size = np.abs(load)
        counts = (size > 0).sum(axis=1)
        ordered = np.sort(np.where(size > 0, size, np.inf), axis=1)
        high = ordered[np.arange(len(load)), (0.99 * np.maximum(counts - 1, 0)).astype(int)]
        return (size / factor > high[:, None]) & (counts >= _FEWEST_FOR_SPIKES)[:, None]

    return _runs(readings, too_large)


def _runs(
    readings: Readings, mark: Callable[[np.ndarray], np.ndarray], shortest: int = 1
) -> pd.DataFrame:
    found = []
    rows = max(1, _VALUES_AT_ONCE // readings.length)
    for first in range(0, len(readings.meters), rows):
        marked = np.pad(mark(readings.load[first : first + rows]), ((0, 0), (1, 1)))
        meter, edge = np.nonzero(marked[:, 1:] != marked[:, :-1])
        runs = np.stack([meter[::2] + first, edge[::2], edge[1::2] - edge[::2]])
        found.append(runs[:, runs[2] >= shortest])
    meter, start, length = np.concatenate(found, axis=1)
    return pd.DataFrame(
        {
            "meter": pd.Index(readings.meters)[meter],
            "start": readings.times[start],
            "intervals": length,
        }
    )
