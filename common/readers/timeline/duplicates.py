"""Puts rows in order of meter and time, with one row for each."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from meterax.common.readers.notes import Notes, counted, quoted
from meterax.common.readers.samples import HOUR, MINUTE, Measure, Samples, stamp
from meterax.common.readers.timeline.zones import Zone

# More conflicts than this, if they are also a large share, are not slips but another series.
MANY_CONFLICTS = 8
_ROWS_AT_ONCE = 2**20


def ordered_parts(samples: Samples) -> Iterator[Samples]:
    """Parts of whole meters, each sorted, small enough that later steps need little memory."""
    meter = samples.meter
    order = None
    if (meter[1:] < meter[:-1]).any():
        order = np.argsort(meter.astype(np.uint16) if meter.max() < 2**16 else meter, kind="stable")
    ends = np.zeros(meter.max() + 1, np.int64)
    for start in range(0, len(meter), _ROWS_AT_ONCE):
        ends += np.bincount(meter[start : start + _ROWS_AT_ONCE], minlength=len(ends))
    ends = np.cumsum(ends)
    targets = np.linspace(0, len(meter), 2 + len(meter) // _ROWS_AT_ONCE)[1:]
    for start, stop in itertools.pairwise([0, *np.unique(ends[np.searchsorted(ends, targets)])]):
        yield _sorted(samples.take(slice(start, stop) if order is None else order[start:stop]))


def without_duplicates(
    part: Samples, meters: list[str], zone: Zone | None, policy: str | None, notes: Notes
) -> Samples:
    repeats = _repeats(part)
    if not repeats.any():
        return part
    involved = repeats | np.append(repeats[1:], False)
    group = np.cumsum(~repeats[involved])
    groups = [pd.Series(q.values[involved]).groupby(group) for q in part.quantities]
    differ = np.zeros(group[-1], bool)
    for quantity, values in zip(part.quantities, groups, strict=True):
        if quantity.measure is not Measure.COVARIATE:
            differ |= ~np.isclose(values.min(), values.max(), rtol=1e-6, atol=0, equal_nan=True)
    firsts = np.flatnonzero(involved & ~repeats)
    if differ.any() and policy is None:
        if zone is None and (moved := _move_into_skipped_hour(part, repeats, notes)):
            return without_duplicates(moved, meters, zone, policy, notes)
        policy = _settle(part, firsts[differ], meters, zone, notes)
    elif differ.any():
        notes.warn(
            f"{_where(part, firsts[differ], meters, zone)}; --duplicates={policy} settled that "
            f"for {differ.sum():,} of {(~repeats).sum():,} times"
        )
    elif zone is None and policy is None and _like_clock_change(part.time[firsts]):
        notes.warn(
            f"{stamp(part.time[firsts[0]])} comes twice, as in a clock change, and was counted "
            "once; give --timezone to keep both"
        )
    notes.drop(f"{counted(repeats.sum(), 'repeated row')}, from line {part.line[firsts[0] + 1]}")
    quantities = []
    for quantity, values in zip(part.quantities, groups, strict=True):
        summable = quantity.measure in (Measure.ENERGY, Measure.POWER)
        merged = quantity.values.copy()
        if policy == "sum":
            merged[firsts] = values.sum(min_count=1) if summable else values.last()
        else:
            merged[firsts] = values.agg(policy or "first")
        quantities.append(dataclasses.replace(quantity, values=merged))
    return dataclasses.replace(part, quantities=tuple(quantities)).take(~repeats)


def _sorted(part: Samples) -> Samples:
    if ((part.time[1:] < part.time[:-1]) & (part.meter[1:] == part.meter[:-1])).any():
        return part.take(np.lexsort((part.time, part.meter)))
    return part


def _repeats(part: Samples) -> np.ndarray:
    same = (part.time[1:] == part.time[:-1]) & (part.meter[1:] == part.meter[:-1])
    return np.append(False, same)


def _like_clock_change(wall: np.ndarray) -> bool:
    """Whether all these times fall early on a Sunday in spring or autumn."""
    times = pd.to_datetime(wall, unit="us")
    return bool(
        ((times.day_of_week == 6) & (times.hour < 4) & times.month.isin([3, 4, 9, 10, 11])).all()
    )


def _move_into_skipped_hour(part: Samples, repeats: np.ndarray, notes: Notes) -> Samples | None:
    """Some databases write the hour that spring skips as the hour before it, a second time."""
    moved = _sorted(dataclasses.replace(part, time=part.time + HOUR * repeats))
    fills_a_hole = part.time[repeats].max() + HOUR < part.time.max() and not _repeats(moved).any()
    if not (fills_a_hole and _like_clock_change(part.time[repeats])):
        return None
    notes.warn(
        f"the hour from {stamp(part.time[repeats][0])} comes twice and the next is missing, so "
        "its second rows were moved on by an hour; --duplicates overrules"
    )
    return moved


def _settle(
    part: Samples, rows: np.ndarray, meters: list[str], zone: Zone | None, notes: Notes
) -> str:
    """Fast loggers stamp two samples with the same second. Any other conflict needs a flag."""
    where = _where(part, rows, meters, zone)
    if zone is None and _like_clock_change(part.time[rows]):
        raise notes.error(
            f"{where}, which looks like a clock change. Give --timezone, such as Europe/Berlin "
            "or America/New_York; --duplicates would lose that hour."
        )
    gaps = np.diff(part.time)
    fast = (gaps > 0).any() and np.median(gaps[gaps > 0]) < MINUTE / 2
    if fast and len(rows) < len(part) / 20 and part.quantities[0].measure is not Measure.ENERGY:
        notes.warn(f"{where}; such samples were averaged, and --duplicates overrules")
        return "mean"
    more = f", and so for {counted(len(rows) - 1, 'more time')}" * (len(rows) > 1)
    if len(rows) > max(MANY_CONFLICTS, len(part) / 10):
        raise notes.error(
            f"{where}{more}, so the rows are of several meters, directions, tariffs or steps. "
            "Give --meter_column or --register_column if a column tells them apart; otherwise "
            "export each series by itself."
        )
    raise notes.error(
        f"{where}{more}. If one row corrects the other, give --duplicates=first or last; if both "
        "count, mean or sum. If a column tells them apart, give --meter_column or "
        "--register_column."
    )


def _where(part: Samples, rows: np.ndarray, meters: list[str], zone: Zone | None) -> str:
    row = int(rows[0])
    return (
        f"lines {part.line[row]} and {part.line[row + 1]} give meter "
        f"{quoted(meters[part.meter[row]])} different values at {stamp(part.time[row], zone)}"
    )
