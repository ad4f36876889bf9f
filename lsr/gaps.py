"""Stand-ins for missing readings, which give their neighbours a context and are never output."""

import numpy as np


def fill_nearest(kw: np.ndarray) -> np.ndarray:
    """[meters, time] with each gap set to the nearest reading; zero for a meter without any."""
    filled = np.zeros_like(kw)
    for row, series in zip(filled, kw, strict=True):
        if len(known := np.flatnonzero(np.isfinite(series))):
            borders = np.concatenate([[0], (known[1:] + known[:-1]) // 2 + 1, [len(series)]])
            row[:] = np.repeat(series[known], np.diff(borders))
    return filled
