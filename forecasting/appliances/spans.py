"""Which channels are appliances, and which of each home's readings are for what."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, name_some

_NOT_APPLIANCES = ("load", "export")


class HomeSplits(NamedTuple):
    """Indices [homes] into the readings. Each span ends where the next begins."""

    train_from: np.ndarray
    validation_from: np.ndarray
    test_from: np.ndarray
    test_until: np.ndarray


def select_appliances(readings: Readings, names: Sequence[str] = ()) -> Readings:
    """The named channels, all NaN if the readings lack one; by default all but load and export."""
    present = [name for name in readings.channels if name not in _NOT_APPLIANCES]
    if not set(names or present) & set(readings.channels):
        raise MeteraxError(
            f"The readings have no column for {name_some(names) or 'an appliance'}. Give a file "
            "with a column for each appliance, named with its unit, such as kettle_w."
        )
    names = tuple(names or present)
    if names == readings.channels and not readings.covariates:
        return readings
    kw = np.full((*readings.kw.shape[:2], len(names)), np.nan, np.float32)
    for column, name in enumerate(names):
        if name in readings.channels:
            kw[:, :, column] = readings.kw[:, :, readings.channels.index(name)]
    return dataclasses.replace(readings, kw=kw, channels=names, covariates={})


def split_each_home(
    readings: Readings,
    train_from: clock.Stamp | None = None,
    test_from: clock.Stamp | None = None,
    test_until: clock.Stamp | None = None,
    validation_days: int | None = None,
) -> HomeSplits:
    """Splits the readings in the ratio 6:2:2 (Zhu, 3.1.4), unless dates say otherwise.

    The test span is the same for all homes, since what one home learns reaches the others. Each
    home validates on the last quarter of its own readings before that span.
    """
    start = 0 if train_from is None else readings.index(train_from)
    stop = readings.length if test_until is None else readings.index(test_until)
    inside = (start <= np.arange(readings.length)) & (np.arange(readings.length) < stop)
    counts = np.cumsum(np.isfinite(readings.kw).any(2) & inside, axis=1)
    homes = np.arange(len(counts))

    def reaching(count: np.ndarray) -> np.ndarray:
        return (counts <= count[:, None]).sum(1).clip(start, max(start, stop))

    total = counts.sum(0)
    first = max(start, (total <= 0.8 * total[-1]).sum())
    test = np.full(len(homes), min(first if test_from is None else readings.index(test_from), stop))
    validation = np.minimum(reaching(0.75 * counts[homes, np.maximum(test - 1, 0)]), test)
    if validation_days is not None:
        validation = np.maximum(test - validation_days * (clock.DAY // readings.step), 0)
    return HomeSplits(np.full_like(test, start), validation, test, np.full_like(test, stop))


def usable_origins(
    kw: np.ndarray, first: np.ndarray, stop: np.ndarray, horizon: int, stride: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Origins [homes, n], padded with zeros, and each home's count of them.

    They lie `stride` apart from `first`, have a reading just before and one to forecast, and their
    horizons end by `stop`.
    """
    read, time = np.isfinite(kw).any(2), np.arange(kw.shape[1])
    usable = np.pad(read[:, :-1], ((0, 0), (1, 0))) & read
    usable &= (time >= first[:, None]) & (time + horizon <= stop[:, None])
    usable &= (time - first[:, None]) % stride == 0
    counts = usable.sum(1, np.int32)
    origins = np.zeros((len(kw), counts.max(initial=1)), np.int32)
    origins[np.arange(origins.shape[1]) < counts[:, None]] = np.nonzero(usable)[1]
    return origins, counts


def spread_evenly(origins: np.ndarray, counts: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
    """At most `most` of each home's origins, from all over its span, and their counts."""
    kept = np.minimum(counts, most)
    picks = np.arange(kept.max(initial=1)) * (counts / np.maximum(kept, 1))[:, None]
    return np.take_along_axis(origins, picks.astype(int).clip(max=origins.shape[1] - 1), 1), kept
