"""Readings at a coarser step."""

import dataclasses

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError

_VALUES_AT_ONCE = 2**22


def resample(readings: Readings, step: clock.Step) -> Readings:
    """Mean power over intervals of `step`, counted from the first local midnight.

    Energy is kept: a reading that straddles two intervals is shared by its overlap with each.
    An interval that lacks any of its readings is missing. A covariate, which often comes at a
    longer step than the load, is the mean of the values that the interval has.
    """
    step = clock.parse_step(step)
    if step == readings.step:
        return readings
    if step < readings.step:
        raise MeteraxError(
            f"The readings are {clock.format_step(readings.step)} apart and cannot be resampled "
            f"to {clock.format_step(step)}. Give a step that is at least as long."
        )
    edges = edges_within(readings, step)
    if len(edges) < 2:
        raise MeteraxError(
            f"The readings do not cover one whole {clock.format_step(step)} interval. "
            "Give a shorter step."
        )
    fine, coarse = (
        np.asarray((stamps - readings.start) / readings.step) for stamps in (readings.edges, edges)
    )
    channels = [
        area_means(readings.kw[:, :, i], fine, coarse) for i in range(len(readings.channels))
    ]
    return dataclasses.replace(
        readings,
        kw=np.stack(channels, axis=-1),
        start=edges[0],
        step=step,
        covariates={
            name: _mean_of_known(x, fine, coarse) for name, x in readings.covariates.items()
        },
    )


def edges_within(readings: Readings, step: pd.Timedelta) -> pd.DatetimeIndex:
    """The stamps a step apart from the first local midnight that the readings cover."""
    midnight, end = clock.day_start(readings.start), readings.edges[-1]
    edges = clock.grid(midnight, step, (end - midnight) // step + 2)
    return edges[(edges >= readings.start) & (edges <= end)]


def area_means(values: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Of values [rows, time] between the `fine` edges, the means between the `coarse` ones."""
    cuts = np.union1d(fine[(fine > coarse[0]) & (fine < coarse[-1])], coarse)
    source = np.searchsorted(fine, cuts[:-1], side="right") - 1
    firsts = np.searchsorted(cuts, coarse[:-1])
    means = np.empty((len(values), len(firsts)), np.float32)
    rows = max(1, _VALUES_AT_ONCE // len(cuts))
    for row in range(0, len(values), rows):
        pieces = values[row : row + rows, source] * np.diff(cuts)
        means[row : row + rows] = np.add.reduceat(pieces, firsts, axis=1) / np.diff(coarse)
    return means


def _mean_of_known(values: np.ndarray, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    shares = area_means(np.isfinite(values), fine, coarse)
    return area_means(np.nan_to_num(values), fine, coarse) / np.where(shares > 0, shares, np.nan)
