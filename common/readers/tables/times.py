"""Gives each row of a table its time and length. Each distinct date or time is parsed once."""

import dataclasses
import datetime
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from meterax.common.errors import MeteraxError
from meterax.common.readers import spelling, words
from meterax.common.readers.files.table import Table
from meterax.common.readers.options import Notes, ReadOptions, counted, quoted
from meterax.common.readers.samples import (
    DAY,
    EARLIEST,
    HOUR,
    LATEST,
    MINUTE,
    NO_TIME,
    SECOND,
    common_step,
    microseconds,
    most_common,
    step_text,
)
from meterax.common.readers.tables.columns import Column, Kind, distinct_cells
from meterax.common.readers.tables.time_columns import INTERVALS_IN_A_DAY, TimeColumns

_EXCEL_EPOCH = -25_569 * DAY
_MOST_OFFSETS = 5
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?")


@dataclasses.dataclass(frozen=True)
class Times:
    """Holds each row's time as it is written, with `NO_TIME` where a cell cannot be read.

    Attributes:
        offset: each row's offset from UTC, if the cells give one.
        zone: set if `time` is UTC by its type or its nature; the zone to show it in.
        has_24: whether some day ends at 24:00.
        span: the length of each row's interval, if the table gives it.
        day: each row's midnight, if times count the intervals of a day.
        ends: whether the times mark the ends of intervals; None if nothing has told yet.
        shifted: whether intervals were numbered from 1, and have been moved to their starts.
    """

    time: np.ndarray
    offset: np.ndarray | None = None
    zone: datetime.tzinfo | None = None
    has_24: bool = False
    span: np.ndarray | None = None
    day: np.ndarray | None = None
    ends: bool | None = None
    shifted: bool = False


def read_times(
    table: Table, found: TimeColumns, options: ReadOptions, notes: Notes
) -> tuple[Table, Times]:
    """Returns the table without the rows that have no time, and the times of the others."""
    times = _read_date(table, found, options.date_order, notes)
    if found.clock:
        midnight = _fill_down(times.time, table.columns[found.date[0].index])
        clock = _read_clock(table, found, options, notes)
        # Only a flag may decide for isolated meters that the day runs to 24:00.
        closed = options.stamps == "end" if options.isolate_meters else clock.has_24
        day = midnight if clock.ends is False or closed else None
        times = dataclasses.replace(clock, time=_add_times(midnight, clock.time), day=day)
    time, offset, has_24 = times.time, times.offset, times.has_24
    ends = found.ends if times.ends is None else times.ends
    if options.stamps != "start" and len(late := _closing_midnights(time)):
        notes.warn("00:00 follows the last hour of its own date, and is read as 24:00")
        notes.guess("that 00:00 ends its day", "--stamps=start, or write it as 24:00")
        time, has_24 = time + DAY * np.isin(np.arange(len(time)), late), True
    if found.offset and offset is None and times.zone is None:
        offset = _parse_cells(table, found.offset, spelling.parse_offset)
        time = np.where(offset == NO_TIME, NO_TIME, time)
    time, span = _read_span(table, found, time, notes)
    if span is None and (closed_by_later := _span_until_later(table, found, time, notes)):
        (time, span), ends = closed_by_later, False
    day = times.day
    if not (keep := time != NO_TIME).all():
        _report_rows_without_time(table, found, keep, notes)
        table, time = table.filter(keep), time[keep]
        offset, span, day = (None if x is None else x[keep] for x in (offset, span, day))
    return table, Times(time, offset, times.zone, has_24, span, day, ends, times.shifted)


def _span_until_later(
    table: Table, found: TimeColumns, time: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray] | None:
    """Takes a second column of times as the ends, if it is one step ahead of the first."""
    if found.later is None:
        return None
    closed = dataclasses.replace(found, end=found.later)
    try:
        starts, span = _read_span(table, closed, time, Notes("", dict(notes.inferred)))
    except MeteraxError:
        return None
    if span is None or most_common(span) != common_step(time):
        return None
    notes.inferred["time_columns"] += f", ending at {found.later.name}"
    notes.warnings[:] = [x for x in notes.warnings if not x.startswith("took the time")]
    return starts, span


def _closing_midnights(time: np.ndarray) -> np.ndarray:
    """Finds the rows at 00:00, if each follows the late evening of its own date."""
    rows = np.flatnonzero(time % DAY == 0)
    firsts = rows[(rows == 0) | (time[rows] != time[rows - 1])]
    back = time[firsts - 1] - time[firsts]
    return rows if ((firsts > 0) & (back >= 23 * HOUR) & (back < DAY)).all() else rows[:0]


def _read_date(table: Table, found: TimeColumns, order: str | None, notes: Notes) -> Times:
    cells = [table.columns[column.index] for column in found.date]
    column = found.date[0]
    if len(cells) == 3:
        texts = [pc.utf8_trim_whitespace(part.cast(pa.string())) for part in cells]
        cells, order = [pc.binary_join_element_wise(*texts, "-")], "ymd"
        column = Column(column.index, column.name, Kind.STAMP, ["2000-1-1"])
    return _read_stamps(column, cells[0], order, bool(found.clock or found.slots), notes)


def _fill_down(time: np.ndarray, cells: pa.ChunkedArray) -> np.ndarray:
    """Repeats a date that a spreadsheet gives only on the first row of each day."""
    if not (time == NO_TIME).any():
        return time
    blank = pc.equal(cells.cast(pa.string()).fill_null(""), "").to_numpy()
    if blank.mean() < 0.5:
        return time
    return time[np.maximum.accumulate(np.where(blank, 0, np.arange(len(time))))]


def _read_clock(table: Table, found: TimeColumns, options: ReadOptions, notes: Notes) -> Times:
    """Reads times of day: as written, as `730` for 07:30, or as numbered hours or periods."""
    column = found.clock[0]
    if any(map(spelling.parse_clock, column.sample)) and not column.sample[0].endswith(".0"):
        return _read_clocks(table.columns[column.index])
    number = _parse_cells(table, column, _parse_count)
    if (number > max(INTERVALS_IN_A_DAY) + 12).any() and (number[number > 0] % 100 < 60).all():
        time = np.where(number == NO_TIME, NO_TIME, number // 100 * HOUR + number % 100 * MINUTE)
        notes.inferred["time_format"] = "hours and minutes run together"
        return Times(time, has_24=bool((number == 2400).any()))
    counts = np.bincount(number[number != NO_TIME], minlength=1)
    # A number that hardly occurs, such as hour 25, does not tell the length of a day.
    highest = np.flatnonzero(counts >= counts.max() / 4)[-1]
    per_day = 24
    if len(found.clock) == 1 and highest > 25:
        per_day = min(INTERVALS_IN_A_DAY, key=lambda count: abs(count - highest))
    elif highest < 23 and not words.HOUR.search(column.words):
        raise notes.error(
            f"{quoted(column.name)} numbers the intervals of a day, but no day is whole, so "
            "their length is unknown. Export a whole day, or give --time_columns."
        )
    readable = (number != NO_TIME) & (number <= per_day + per_day // 24)
    if len(found.clock) == 2:
        hours = np.where(readable, number * HOUR, NO_TIME)
        minutes = _parse_cells(table, found.clock[1], lambda text: _parse_count(text, MINUTE))
        return Times(_add_times(hours, minutes), has_24=bool(highest == 24))
    from_one = counts[0] == 0
    notes.inferred["time_format"] = f"{per_day} intervals a day, numbered from {int(from_one)}"
    time = np.where(readable, (number - from_one) * (DAY // per_day), NO_TIME)
    stamps, step = "end" if from_one else "start", DAY // per_day
    if options.stamps != stamps or microseconds(options.input_step or "7d") != step:
        notes.guess(
            "how intervals are numbered", f"--stamps={stamps} --input_step={step_text(step)}"
        )
    starts = from_one or not found.ends
    return Times(time, ends=False if starts else None, shifted=bool(from_one))


def _read_span(
    table: Table, found: TimeColumns, time: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns the start and the length of each interval, with 0 where a row gives none."""
    if found.end is not None:
        cells = table.columns[found.end.index]
        if found.end.kind is Kind.CLOCK:
            end = _read_clocks(cells).time
            span = (end - time) % DAY
            # From 00:00 to 24:00, or to 00:00 again, is the whole day.
            span[(span == 0) & (time % DAY == 0)] = DAY
        else:
            order = notes.inferred.get("date_order")
            end = _read_stamps(found.end, cells, order, True, notes).time
            span = end - time
        span = np.where((end == NO_TIME) | (time == NO_TIME), 0, span)
        # An interval that starts at :01, or ends at :59, reaches to the full minute or hour.
        for tick, whole, least in ((SECOND, MINUTE, 0), (MINUTE, 5 * MINUTE, 5 * MINUTE)):
            short = (span % whole == whole - tick) & (span > least)
            time = time - tick * (short & (time % whole == tick))
            span += tick * short
    elif found.duration is not None:
        span = _parse_cells(table, found.duration, _parse_duration)
        step = common_step(time)
        if step and most_common(span) // 60 == step:
            span = span // 60  # Bare numbers were seconds.
        if step and most_common(span) != step:
            return time, None
    else:
        return time, None
    return time, np.maximum(span, 0) if most_common(span) > 0 else None


def _parse_duration(text: str) -> int | None:
    """Parses a number of minutes, `PT30M`, `P1D` or `00:30`."""
    if text.strip().upper() == "P1D":
        return DAY
    if match := re.fullmatch(r"(?i)(?:pt)?(\d{1,5})(?:\.0)? ?(h|m|min\w*|)", text.strip()):
        return int(match[1]) * (HOUR if match[2].lower() == "h" else MINUTE)
    clock = spelling.parse_clock(text)
    return clock.time if clock else None


def _parse_count(text: str, size: int = 1) -> int | None:
    match = re.fullmatch(r"(\d{1,4})(\.0)?h?", text.strip())
    return int(match[1]) * size if match else None


def _parse_cells(table: Table, column: Column, parse: Callable[[str], int | None]) -> np.ndarray:
    """Parses each distinct cell of a column once, with `NO_TIME` where that fails."""
    codes, texts = distinct_cells(table.columns[column.index])
    parsed = map(parse, texts.to_pylist())
    return np.array([NO_TIME if value is None else value for value in parsed])[codes]


def _report_rows_without_time(
    table: Table, found: TimeColumns, keep: np.ndarray, notes: Notes
) -> None:
    """Warns of rows without a time, or refuses them. Blanks and repeated headers pass."""
    rest = table.filter(~keep)
    cells = [column.to_pylist() for column in rest.columns]
    rows = (
        [str(cell).strip() for cell in row if cell is not None and str(cell).strip()]
        for row in zip(*cells, strict=True)
    )
    lost = {i: row for i, row in enumerate(rows) if row and not set(row) <= set(table.names)}
    if not lost and keep.any():
        return
    if not lost:
        raise notes.no_readings("there are no rows below the header. Export the file again.")
    for i, row in lost.items():
        names_time = any(words.TIME.search(words.fold(cell)) for cell in row)
        heading = names_time and len(row) > 1 and not any(map(spelling.is_number, row))
        if heading and any(map(spelling.find_unit, row)) and keep[np.flatnonzero(~keep)[i] :].any():
            raise notes.error(
                f"line {rest.lines[i]} starts another table: {quoted(' '.join(row))}. "
                "Give --table, or save each table as a file of its own."
            )
    first = next(iter(lost))
    what = (
        f"{counted(len(lost), 'line')} with no readable time, from line {rest.lines[first]}: "
        f"{quoted(' '.join(lost[first]))}"
    )
    dated = sum(any(map(spelling.has_date, row)) for row in list(lost.values())[:1000])
    if not keep.any() or (dated > min(len(lost), 1000) / 2 and len(lost) > max(3, keep.sum() / 4)):
        raise notes.error(f"found {what}. Check --date_order and --time_columns.")
    notes.warn(f"skipped {what}")


def _read_stamps(
    column: Column, cells: pa.ChunkedArray, order: str | None, has_clock: bool, notes: Notes
) -> Times:
    """Parses a column of stamps. `has_clock` says that other columns give the time of day."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        name = getattr(cells.type, "tz", None)
        zone = pa.scalar(0, pa.timestamp("s", name)).as_py().tzinfo
        return Times(_plausible_times(cells.cast(pa.timestamp("us", name), safe=False)), zone=zone)
    mostly_dates = sum(map(spelling.has_date, column.sample)) > len(column.sample) / 2
    if column.kind is Kind.NUMBER and not mostly_dates:
        return _read_numeric_stamps(cells, notes)
    if all(map(_PLAIN_ISO.fullmatch, column.sample)):
        try:
            return Times(_plausible_times(cells.cast(pa.timestamp("us"))))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    codes, texts = distinct_cells(cells)
    dates, clocks = _split_stamps(texts, column.sample)
    clock = _read_clocks(clocks, blank=0)
    time = _add_times(
        _read_dates(dates, order, has_clock or clock.time.max() > 0, notes), clock.time
    )
    offset = None if clock.offset is None else clock.offset[codes]
    return Times(time[codes], offset, has_24=clock.has_24)


def _read_clocks(cells: pa.ChunkedArray, blank: int = NO_TIME) -> Times:
    """Parses times of day, as time since midnight."""
    codes, distinct = distinct_cells(cells)
    texts = distinct.to_pylist()
    clocks = [spelling.parse_clock(text) for text in texts]
    if len({clock.offset for clock in clocks if clock}) > _MOST_OFFSETS:
        # So many offsets are in truth the ends of ranges such as 07:00-08:00.
        clocks = [clock and spelling.Clock(clock.time, None) for clock in clocks]
    time = np.array(
        [c.time if c else NO_TIME if t else blank for c, t in zip(clocks, texts, strict=True)]
    )
    offset = np.array([NO_TIME if c is None or c.offset is None else c.offset for c in clocks])
    zoned = offset != NO_TIME
    has_offsets = zoned[codes].sum() > len(codes) / 2
    time[zoned != has_offsets] = NO_TIME
    offsets = np.where(zoned, offset, 0)[codes] if has_offsets else None
    return Times(time[codes], offsets, has_24=bool((time == DAY).any()))


def _add_times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where((first == NO_TIME) | (second == NO_TIME), NO_TIME, first + second)


def _plausible_times(cells: pa.ChunkedArray) -> np.ndarray:
    time = cells.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if time.min() >= EARLIEST and time.max() < LATEST:
        return time
    return np.where((time >= EARLIEST) & (time < LATEST), time, NO_TIME)


def _split_stamps(texts: pa.Array, sample: list[str]) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Splits stamps into dates and times: the usual spellings in Arrow, rare ones in Python."""
    matches = (re.match(spelling.STAMP, cell) for cell in sample)
    if [m and m.groups("") for m in matches] == [spelling.split_stamp(cell) for cell in sample]:
        parts = pc.extract_regex(texts, spelling.STAMP)
        dates, clocks = parts.field("date"), parts.field("clock")
    else:
        dates, clocks = zip(*map(spelling.split_stamp, texts.to_pylist()), strict=True)
    return pa.chunked_array([dates]), pa.chunked_array([clocks])


def _read_numeric_stamps(cells: pa.ChunkedArray, notes: Notes) -> Times:
    """Parses time since 1970, in seconds or finer, or a spreadsheet's days since 1900."""
    try:
        numbers = cells.cast(pa.float64(), safe=False).to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        texts = pc.replace_substring(pc.utf8_trim_whitespace(cells.cast(pa.string())), ",", ".")
        readable = pc.match_substring_regex(texts, r"^\d+(\.\d*)?$")
        numbers = pc.if_else(readable, texts, None).cast(pa.float64()).to_numpy()
    known = numbers[np.isfinite(numbers)]
    typical = np.median(known[:: 1 + len(known) // 1000]) if len(known) else 0
    with np.errstate(invalid="ignore", over="ignore"):
        if typical < 1e5:
            notes.inferred["time_format"] = "spreadsheet day numbers"
            time, zone = np.round(numbers * 86_400) * SECOND + _EXCEL_EPOCH, None
        else:
            thousands = int(np.clip((np.log10(typical) - 8) // 3, 0, 3))
            notes.inferred["time_format"] = f"{('s', 'ms', 'µs', 'ns')[thousands]} since 1970, UTC"
            time, zone = np.round(numbers * (SECOND / 1000**thousands)), datetime.UTC
        plausible = (time >= EARLIEST) & (time < LATEST)
        return Times(np.where(plausible, time.astype(np.int64), NO_TIME), zone=zone)


def _read_dates(
    cells: pa.ChunkedArray, order: str | None, has_clock: bool, notes: Notes
) -> np.ndarray:
    """Parses dates in the given order of day and month, or in the one that fits them best."""
    codes, distinct = distinct_cells(cells)
    texts = distinct.to_pylist()
    days = {}
    for candidate in [order] if order else ["dmy", "mdy", "ymd"]:
        parsed = (spelling.parse_date(text, candidate) for text in texts)
        days[candidate] = np.array([NO_TIME if day is None else day for day in parsed])
    if order is None and any((days["dmy"] != other).any() for other in days.values()):
        order = _choose_date_order(texts, days, has_clock, notes)
        notes.guess("the order of day and month", "--date_order")
    if order:
        notes.inferred["date_order"] = order
    return days[order or "dmy"][codes]


def _choose_date_order(
    texts: list[str], days: dict[str, np.ndarray], has_clock: bool, notes: Notes
) -> str:
    """Picks the order of day and month in which most dates exist and follow each other."""
    scores = {}
    for order, parsed in days.items():
        valid = parsed[parsed != NO_TIME]
        neighbours = int((np.diff(np.unique(valid)) == DAY).sum())
        # Bare dates such as 01/02, 01/03 and 01/04 may well be months.
        telling = has_clock or neighbours >= 12
        scores[order] = len(valid) + telling * neighbours - 0.5 * (order == "ymd")
    best = [order for order, score in scores.items() if score == max(scores.values())]
    differing = np.flatnonzero(days[best[0]] != days[best[-1]])
    # Nobody puts the month first and then a full stop.
    if len(differing) == 0 or "." in texts[differing[0]]:
        return best[0]
    raise notes.error(
        f"{quoted(texts[differing[0]])} may have the day or the month first, and no other date "
        "settles it. Give --date_order=dmy or --date_order=mdy."
    )
