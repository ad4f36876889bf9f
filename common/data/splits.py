"""Splits readings in time, and chooses the households that are held out of training."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.outages import end_of_readings
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, name_some

_TEST_SHARE, _MOST_TEST_DAYS = 0.2, 91
_VALIDATION_SHARE, _MOST_VALIDATION_DAYS = 0.2, 28


class Split(NamedTuple):
    """Indices into the readings. Each span ends where the next begins."""

    train_from: int
    validation_from: int
    test_from: int
    test_until: int

    def stamps(self, readings: Readings) -> dict[str, str]:
        return {name: readings.edges[index].isoformat() for name, index in self._asdict().items()}

    def from_zero(self) -> "Split":
        """Returns the same spans, in readings that were cut to start at `train_from`."""
        return Split(*(index - self.train_from for index in self))


def split_in_time(
    readings: Readings,
    train_from: clock.Stamp | None = None,
    test_from: clock.Stamp | None = None,
    test_until: clock.Stamp | None = None,
    validation_days: int | None = None,
    by_time: bool = False,
    validate: bool = True,
) -> Split:
    """Splits the readings into training, validation and test spans.

    Without `test_from`, the test span starts at a midnight and holds the last fifth of the readings
    up to `test_until`, or 91 days if that is less. Validation is as in `validation_start`.
    With `by_time` that is a fifth of the time, so that no meter's readings can move the test span.
    Without `validate`, the validation span is empty.
    """
    given = {"train_from": train_from, "test_from": test_from, "test_until": test_until}
    named = ", ".join(f"--{name}={stamp}" for name, stamp in given.items() if stamp is not None)
    counts = np.ones(readings.length, int) if by_time else reading_counts(readings)
    counts[end_without_strays(readings) :] = 0
    if not counts.any():
        raise MeteraxError("The data holds no load readings. `meterax describe` shows what it has.")
    first, last = np.flatnonzero(counts)[[0, -1]].tolist()
    start = first if train_from is None else max(first, readings.index(train_from))
    stop = last + 1 if test_until is None else min(last + 1, readings.index(test_until))
    if test_from is not None:
        test = readings.index(test_from)
    elif start < stop:
        test = max(
            start + 1, _last_days(readings, counts, start, stop, _TEST_SHARE, _MOST_TEST_DAYS)
        )
    else:
        test = stop
    if not (counts[start:test].any() and counts[test:stop].any()):
        missing = "test on" if counts[start:test].any() else "train on"
        raise MeteraxError(
            f"The split {named + ' ' if named else ''}leaves nothing to {missing}: the readings "
            f"run from {readings.times[first]} to {readings.times[last]}. "
            "Choose dates within them, in the order train_from, test_from, test_until."
        )
    if not validate:
        return Split(start, test, test, stop)
    before = readings.between(start, test)
    return Split(start, start + validation_start(before, validation_days), test, stop)


def validation_start(readings: Readings, days: int | None = None) -> int:
    """Returns the index from which the readings are for validation.

    These are their last `days` days; by default the last fifth of the readings, from 1 to 28 days.
    At least two days must be left to train on.
    """
    if days is not None and days < 1:
        raise MeteraxError(f"Validation takes at least one day, not {days}.")
    end, span = readings.edges[-1], readings.edges[-1] - readings.start
    start = readings.index(end - (days or 1) * clock.DAY)
    if days is None:
        counts = reading_counts(readings)
        fifth = _last_days(
            readings, counts, 0, readings.length, _VALIDATION_SHARE, _MOST_VALIDATION_DAYS
        )
        start = min(start, fifth)
    if readings.edges[start] - readings.start < 2 * clock.DAY:
        raise MeteraxError(
            f"Too little history: there are {span / clock.DAY:.3g} days to learn from, and "
            f"training needs 2 beside {days or 1} for validation. "
            "Give more data, a later --test_from or fewer --validation_days."
        )
    return start


def validation_index(readings: Readings, stamp: clock.Stamp | None) -> int:
    """Returns the index of `stamp`, or else `validation_start`."""
    first = validation_start(readings) if stamp is None else readings.index(stamp)
    if not 0 < first < readings.length:
        raise MeteraxError(f"validation_from={stamp} must lie within the readings.")
    return first


def hold_out(meters: Sequence[str], share: float, seed: int = 0) -> tuple[str, ...]:
    """Draws a `share` of the meters, and at least one if it is positive, whatever their order."""
    count = max(round(share * len(meters)), share > 0)
    if not 0 <= share < 1 or count >= len(meters):
        raise MeteraxError(
            f"Cannot hold out {share:g} of {len(meters)} meters. "
            "Give a share from 0 to below 1 that leaves some to train on."
        )
    return tuple(sorted(shuffled(meters, seed)[:count])) if count else ()


def shuffled(meters: Sequence[str], seed: int) -> tuple[str, ...]:
    """Returns a random order that depends on the names and the seed alone."""
    return tuple(
        sorted(meters, key=lambda name: hashlib.sha256(f"{seed} {name}".encode()).digest())
    )


def _last_days(
    readings: Readings, counts: np.ndarray, start: int, stop: int, share: float, most_days: int
) -> int:
    """Returns the midnight nearest to where the last `share` of the readings begins.

    Counting readings and not time keeps one meter that outlasts the rest from setting the split.
    """
    total = counts[start:stop].cumsum()
    at, nearly_all = start + total.searchsorted(np.array([1 - share, 0.99]) * total[-1])
    stamp = max(readings.times[at], readings.edges[nearly_all + 1] - most_days * clock.DAY)
    return readings.index(pd.Timestamp(stamp.tz_localize(None)).round("D"))


def end_without_strays(readings: Readings) -> int:
    """Returns the length of the readings, or less if they end in rows with a stray date."""
    counts = reading_counts(readings)
    end = end_of_readings(counts, readings.step)
    return end if counts[end:].any() else readings.length


def reading_counts(readings: Readings) -> np.ndarray:
    """Counts, for each interval, the meters of all processes that have a reading."""
    return processes.total(np.isfinite(readings.load).sum(0))


def require_some_left(reasons: Mapping[str, str], meters: int, remedy: str) -> None:
    """Fails if there is a reason to leave out every one of the meters."""
    if len(reasons) == meters:
        listed = name_some((f"{meter} ({reason})" for meter, reason in reasons.items()), 3)
        raise MeteraxError(f"No meter can be trained on: {listed}. {remedy}")
