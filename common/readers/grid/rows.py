"""Leaves one row for each meter and instant, in order.

Times repeat for three reasons, which are handled in this order: the clock changes, some rows are
totals of the others, or a reading is given twice.
"""

import dataclasses
import datetime
import itertools
import zoneinfo
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.readers.options import Notes, ReadOptions, counted, quoted
from meterax.common.readers.samples import (
    DAY,
    EPOCH,
    FEWEST_PARTS,
    HOUR,
    LONGEST_INTERVAL,
    MINUTE,
    SECOND,
    Measure,
    Recording,
    Samples,
    most_common,
    stamp,
    sums_up,
)

Zone = datetime.tzinfo

# One zone for each widespread set of clock changes.
_CHANGING_ZONES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago",
    "America/Denver", "America/Los_Angeles", "America/Halifax", "America/St_Johns",
    "America/Anchorage", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland",
    "America/Santiago", "Atlantic/Azores",
)  # fmt: skip
# Clocks change only on a quarter hour, so one look-up serves a whole quarter.
_QUARTER = 15 * MINUTE
_MICROSECOND = datetime.timedelta(microseconds=1)

# More conflicts than this, if they are also a large share, are not slips but another series.
MANY_CONFLICTS = 8
_ROWS_AT_ONCE = 2**20


def common_zone(recordings: Sequence[Recording], options: ReadOptions) -> Zone | None:
    """Chooses the zone of the result. None stands for a plain clock."""
    if options.timezone:
        return clock.parse_timezone(options.timezone)
    zoned = [one for one in recordings if one.in_utc or one.zone]
    if not zoned:
        return None
    for one in recordings:
        if not (one.in_utc or one.zone):
            raise one.notes.error(
                f"its stamps have no time zone, but those of {zoned[0].notes.source} do. "
                "Give --timezone."
            )
    named = {str(one.zone): one.zone for one in zoned if one.zone}
    offsets = set().union(*(one.offsets for one in zoned))
    candidates = list(named.values()) if len(named) == 1 else []
    if not named and offsets:
        candidates = [_fixed_zone(min(offsets)[1]), *map(zoneinfo.ZoneInfo, _CHANGING_ZONES)]
    for zone in candidates:
        if all(_offset_at(time, zone) == offset for time, offset in offsets):
            return zone
    zoned[0].notes.warn("no one time zone fits the stamps, so days follow UTC; give --timezone")
    return datetime.UTC


def zone_with_rules(standard_offset: int, has_summer_time: bool) -> Zone:
    """Finds a zone with this offset in winter, and with or without summer time."""
    for zone in map(zoneinfo.ZoneInfo, _CHANGING_ZONES if has_summer_time else ()):
        if min(_offset_at(day * DAY, zone) for day in (18_262, 18_444)) == standard_offset:
            return zone
    return _fixed_zone(standard_offset)


def to_wall(time: np.ndarray, zone: Zone) -> np.ndarray:
    """Converts UTC to the zone's wall clock."""
    codes, quarters = pd.factorize(time // _QUARTER)
    return time + np.array([_offset_at(q * _QUARTER, zone) for q in quarters.tolist()])[codes]


def to_utc(wall: np.ndarray, zone: Zone) -> np.ndarray:
    """Converts wall times. A repeated one is its first occurrence; a skipped one moves forward."""
    return wall - _wall_offsets(wall, zone)[0]


def localize(
    samples: Samples, zone: Zone, ends: bool, options: ReadOptions, notes: Notes
) -> Samples:
    """Converts samples from a wall clock to UTC.

    Exports label the hours around a clock change in several ways. Each is tried, and the one
    that leaves the times most evenly spaced is kept.
    """
    wall = samples.time
    time, skipped = _resolve_repeats(samples.meter, wall, zone)
    near = _near_changes(wall, time)
    if not near.any():
        return dataclasses.replace(samples, time=time)
    meter, filled = samples.meter[near], samples.filled()[near]
    readings = [(time[near], skipped[near])]
    if ends:  # The end is labelled on the clock that its interval started on.
        earlier, absent = _resolve_repeats(meter, wall[near] - 1, zone)
        readings.append((earlier + 1, absent))
    if samples.day is not None:  # The intervals of a day are counted through the change.
        day = samples.day[near]
        elapsed = to_utc(day, zone) + wall[near] - day
        readings.append((elapsed, elapsed - ends >= to_utc(day + DAY, zone)))
    time[near], skipped[near] = min(
        readings, key=lambda r: _unevenness(meter[filled], r[0][filled])
    )
    samples = dataclasses.replace(samples, time=time)
    if samples.day is not None:  # A blank 25th column would fall on the next day.
        skipped |= (wall - ends >= samples.day + DAY) & ~samples.filled()
    return _without_placeholders(samples, skipped, wall, zone, options, notes)


def _resolve_repeats(
    meter: np.ndarray, wall: np.ndarray, zone: Zone
) -> tuple[np.ndarray, np.ndarray]:
    """Returns UTC times, and which were skipped. Row order tells repeated hours apart."""
    before, after = _wall_offsets(wall, zone)
    time = wall - before
    if len(rows := np.flatnonzero(before > after)):
        if np.sign(np.diff(wall[:100_000])).sum() < 0:
            rows = rows[::-1]
        frame = pd.DataFrame({"meter": meter[rows], "day": wall[rows] // DAY, "wall": wall[rows]})
        same = frame.groupby(["meter", "wall"])["wall"]
        went_back = frame.groupby(["meter", "day"])["wall"].cummax() > frame["wall"]
        second = np.where(same.transform("size") > 1, same.cumcount() % 2 == 1, went_back)
        time[rows[second]] = (wall - after)[rows[second]]
    return time, before < after


def _near_changes(wall: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Marks the rows within a day or so of a change of offset."""
    offset, day = wall - time, wall // DAY
    if offset.min() == offset.max():
        return np.zeros(len(wall), bool)
    by_day = pd.Series(offset).groupby(day).agg(["min", "max"])
    changing = by_day.index[
        (by_day["min"] != by_day["max"]) | (by_day["min"].diff().fillna(0) != 0)
    ]
    return np.isin(day, np.concatenate([changing - 1, changing, changing + 1]))


def _unevenness(meter: np.ndarray, time: np.ndarray) -> int:
    order = np.lexsort((time, meter))
    gaps = np.diff(time[order])[np.diff(meter[order]) == 0]
    return int((gaps != most_common(gaps)).sum() + (gaps == 0).sum()) if len(gaps) else 0


def _without_placeholders(
    samples: Samples,
    skipped: np.ndarray,
    wall: np.ndarray,
    zone: Zone,
    options: ReadOptions,
    notes: Notes,
) -> Samples:
    """Leaves out rows in the skipped hour that are empty or repeat a real row's instant."""
    if not skipped.any():
        return samples
    rivals = ~skipped & np.isin(samples.time, samples.time[skipped])
    keys = [
        pd.MultiIndex.from_arrays([samples.meter[rows], samples.time[rows]])
        for rows in (skipped, rivals)
    ]
    extra = skipped & ~samples.filled()
    extra[skipped] |= keys[0].isin(keys[1])
    used = extra & (np.nan_to_num(samples.quantities[0].values) != 0)
    if used.any() and options.duplicates is None:
        row = int(used.argmax())
        raise notes.error(
            f"line {samples.line[row]} has a reading at {stamp(wall[row])}, which the clock "
            f"change skips in {zone}. If the meter ignores summer time, leave out --timezone or "
            "give a fixed one such as Etc/GMT-1 (UTC+1); otherwise give --duplicates."
        )
    if (extra & ~used).any():
        notes.drop("empty rows for an hour that the clock skips")
    return samples.take(~extra | used)


def _wall_offsets(wall: np.ndarray, zone: Zone) -> tuple[np.ndarray, np.ndarray]:
    """Returns the offsets before and after any change of the clock at these times."""
    codes, quarters = pd.factorize(wall // _QUARTER)
    moments = [EPOCH + quarter * _QUARTER * _MICROSECOND for quarter in quarters.tolist()]
    before, after = (
        np.array(
            [_in_microseconds(zone.utcoffset(x.replace(fold=fold))) for x in moments], np.int64
        )
        for fold in (0, 1)
    )
    return before[codes], after[codes]


def _offset_at(time: int, zone: Zone) -> int:
    moment = EPOCH.replace(tzinfo=datetime.UTC) + time * _MICROSECOND
    return _in_microseconds(moment.astimezone(zone).utcoffset())


def _in_microseconds(offset: datetime.timedelta | None) -> int:
    return offset // _MICROSECOND if offset else 0


def _fixed_zone(offset: int) -> Zone:
    if offset % HOUR == 0 and -12 * HOUR <= offset <= 14 * HOUR:
        return zoneinfo.ZoneInfo(f"Etc/GMT{-offset // HOUR:+}" if offset else "UTC")
    return datetime.timezone(offset * _MICROSECOND) if abs(offset) < DAY else datetime.UTC


def without_totals(part: Samples, ends: bool, notes: Notes) -> Samples:
    """Leaves out rows that add up others, such as a day's among its hours. `part` is sorted."""
    for find in (_totals_by_length, _totals_by_stamp, _totals_at_ends):
        if len(part) > 1 and len(rows := find(part, ends)):
            notes.warn(
                f"skipped {counted(len(rows), 'row')} of totals among the intervals, from line "
                f"{min(part.line[row] for row in rows.tolist())}"
            )
            part = part.take(~np.isin(np.arange(len(part)), rows))
    return part


def _totals_by_length(part: Samples, ends: bool) -> np.ndarray:
    """Finds rows that by their own length cover shorter ones, or are too long for an interval."""
    span = part.span
    if span is None or not span.any() or span.max() < 2 * span[span > 0].min():
        return np.zeros(0, int)
    start = (part.time - span * ends - part.time.min() + span.max()) // SECOND
    start += part.meter.astype(np.int64) * (start.max() + span.max() // SECOND + 1)
    long = (span > LONGEST_INTERVAL) & (span[span > 0].min() <= LONGEST_INTERVAL)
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


def _totals_by_stamp(part: Samples, ends: bool) -> np.ndarray:
    """Finds rows that share a stamp, and are the sum of the rows up to the next such pair."""
    again = _repeats(part)[1:]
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


def _totals_at_ends(part: Samples, ends: bool) -> np.ndarray:
    """Finds a meter's first or last row, if it is the sum of all its others."""
    if (energy := _energy(part)) is None:
        return np.zeros(0, int)
    firsts = np.flatnonzero(np.append(True, part.meter[1:] != part.meter[:-1]))
    rows = np.stack([firsts, np.append(firsts[1:], len(part)) - 1])
    whole = np.add.reduceat(energy, firsts, dtype=float)
    used = np.add.reduceat(energy != 0, firsts, dtype=int)
    fits = np.isclose(energy[rows], whole[None] - energy[rows], 0.002) & (energy[rows] != 0)
    return rows[fits & (used > 2 * FEWEST_PARTS)[None]]


def _energy(part: Samples) -> np.ndarray | None:
    energies = [np.nan_to_num(q.values) for q in part.quantities if q.measure is Measure.ENERGY]
    return sum(energies[1:], energies[0]) if energies else None


def ordered_parts(samples: Samples) -> Iterator[Samples]:
    """Yields sorted parts of whole meters, so small that later steps need little memory."""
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
    """Keeps one row for each meter and time. `policy` settles rows that differ."""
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
        policy = _default_policy(part, firsts[differ], meters, zone, notes)
    elif differ.any():
        conflict = _describe_conflict(part, firsts[differ], meters, zone)
        notes.warn(
            f"{conflict}; --duplicates={policy} settled that "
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


def _like_clock_change(wall: np.ndarray) -> bool:
    """Tells whether all these times fall early on a Sunday in spring or autumn."""
    times = pd.to_datetime(wall, unit="us")
    return bool(
        ((times.day_of_week == 6) & (times.hour < 4) & times.month.isin([3, 4, 9, 10, 11])).all()
    )


def _move_into_skipped_hour(part: Samples, repeats: np.ndarray, notes: Notes) -> Samples | None:
    """Moves rows on by an hour, where spring's skipped hour was written an hour early."""
    moved = _sorted(dataclasses.replace(part, time=part.time + HOUR * repeats))
    fills_a_hole = part.time[repeats].max() + HOUR < part.time.max() and not _repeats(moved).any()
    if not (fills_a_hole and _like_clock_change(part.time[repeats])):
        return None
    notes.warn(
        f"the hour from {stamp(part.time[repeats][0])} comes twice and the next is missing, so "
        "its second rows were moved on by an hour; --duplicates overrules"
    )
    return moved


def _default_policy(
    part: Samples, rows: np.ndarray, meters: list[str], zone: Zone | None, notes: Notes
) -> str:
    """Allows averaging where a fast logger repeats a second. Other conflicts need a flag."""
    where = _describe_conflict(part, rows, meters, zone)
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


def _describe_conflict(
    part: Samples, rows: np.ndarray, meters: list[str], zone: Zone | None
) -> str:
    row = int(rows[0])
    return (
        f"lines {part.line[row]} and {part.line[row + 1]} give meter "
        f"{quoted(meters[part.meter[row]])} different values at {stamp(part.time[row], zone)}"
    )


def _repeats(part: Samples) -> np.ndarray:
    same = (part.time[1:] == part.time[:-1]) & (part.meter[1:] == part.meter[:-1])
    return np.append(False, same)
