"""Rows that only add up other rows, such as a day's total among its hours."""

import numpy as np

from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.samples import DAY, HOUR, SECOND, Measure, Samples

_FEWEST_PARTS = 6
_LONGEST_INTERVAL = 7 * DAY + HOUR
_FOR_EVER = 2**62


def sums_up(stamps: np.ndarray, totals: np.ndarray, time: np.ndarray, values: np.ndarray) -> bool:
    """Whether most `totals` are the sums of the `values` from one of their stamps to the next.

    Either may be stamped at its start or its end. Both are in order of time.
    """
    running = np.append(0, np.cumsum(values, dtype=float))
    for edges in (np.append(stamps, _FOR_EVER), np.append(-_FOR_EVER, stamps)):
        for index in (np.searchsorted(time, edges), np.searchsorted(time, edges, "right")):
            counts = np.diff(index)
            tried = (counts >= 2) & (totals != 0)
            fits = tried & np.isclose(np.diff(running[index]), totals, 0.01, 0.005 * counts**0.5)
            if fits.sum() > tried.sum() / 2 and counts[fits].sum() >= _FEWEST_PARTS:
                return True
    return False


def without_totals(part: Samples, ends: bool, notes: Notes) -> Samples:
    """`part` is in order of meter and time."""
    for find in (_too_long, _repeating, _outermost):
        if len(part) > 1 and len(rows := find(part, ends)):
            notes.warn(
                f"skipped {counted(len(rows), 'row')} of totals among the intervals, from line "
                f"{min(part.line[row] for row in rows.tolist())}"
            )
            part = part.take(~np.isin(np.arange(len(part)), rows))
    return part


def _too_long(part: Samples, ends: bool) -> np.ndarray:
    """By its own length, a row covers a shorter one, or is no interval at all."""
    span = part.span
    if span is None or not span.any() or span.max() < 2 * span[span > 0].min():
        return np.zeros(0, int)
    start = (part.time - span * ends - part.time.min() + span.max()) // SECOND
    start += part.meter.astype(np.int64) * (start.max() + span.max() // SECOND + 1)
    long = (span > _LONGEST_INTERVAL) & (span[span > 0].min() <= _LONGEST_INTERVAL)
    lengths, counts = np.unique(span[span > 0], return_counts=True)
    for length in lengths[np.argsort(-counts)[:3]]:
        # Across a clock change, an interval seems an hour longer, or to end on the next day.
        changing = (span == length + HOUR) | ((span == length + DAY - HOUR) & (length < HOUR))
        rows = np.flatnonzero((span >= 2 * length) & ~changing)
        shorter = np.sort(start[span == length])
        first, stop = np.searchsorted(shorter, [start[rows], start[rows] + span[rows] // SECOND])
        long[rows[stop - first >= 2]] = True
    # Totals of a kind that go on where the intervals stop would make all readings as coarse.
    for meter in np.unique(part.meter[long]):
        own = slice(*np.searchsorted(part.meter, [meter, meter + 1]))
        if (shortest := span[own][long[own]].min()) >= DAY - HOUR:
            long[own] |= span[own] >= min(shortest, DAY - HOUR)
    return np.flatnonzero(long)


def _repeating(part: Samples, ends: bool) -> np.ndarray:
    """Of rows with one stamp, the larger is the sum of the rows up to the next such pair."""
    again = (part.time[1:] == part.time[:-1]) & (part.meter[1:] == part.meter[:-1])
    if not again.any() or (energy := _energy(part)) is None:
        return np.zeros(0, int)
    found = [np.zeros(0, int)]
    for meter in np.unique(part.meter[1:][again & (energy[1:] != energy[:-1])]):
        rows = np.arange(*np.searchsorted(part.meter, [meter, meter + 1]))
        rows = rows[np.lexsort((np.abs(energy[rows]), part.time[rows]))]
        later = np.append(False, np.diff(part.time[rows]) == 0)
        parts, sums = rows[~later], rows[later & np.append(False, np.diff(energy[rows]) != 0)]
        least = sums[np.append(True, np.diff(part.time[sums]) != 0)]
        if not sums_up(part.time[least], energy[least], part.time[parts], energy[parts]):
            continue
        found.append(sums)
        # The first or the last total may have its stamp to itself.
        early, late = np.searchsorted(part.time[parts], part.time[least[[0, -1]]])
        for row, rest in ((parts[0], parts[1 : early + 1]), (parts[-1], parts[late:-1])):
            if len(rest) > 2 and np.isclose(energy[row], energy[rest].sum(), 0.01) and energy[row]:
                found.append(np.array([row]))
    return np.concatenate(found)


def _outermost(part: Samples, ends: bool) -> np.ndarray:
    """A meter's first or last row is the sum of all its others."""
    if (energy := _energy(part)) is None:
        return np.zeros(0, int)
    firsts = np.flatnonzero(np.append(True, part.meter[1:] != part.meter[:-1]))
    rows = np.stack([firsts, np.append(firsts[1:], len(part)) - 1])
    whole = np.add.reduceat(energy, firsts, dtype=float)
    used = np.add.reduceat(energy != 0, firsts, dtype=int)
    fits = np.isclose(energy[rows], whole[None] - energy[rows], 0.002) & (energy[rows] != 0)
    return rows[fits & (used > 2 * _FEWEST_PARTS)[None]]


def _energy(part: Samples) -> np.ndarray | None:
    energies = [np.nan_to_num(q.values) for q in part.quantities if q.measure is Measure.ENERGY]
    return sum(energies[1:], energies[0]) if energies else None
