"""The time of each row of a table, and whether it marks a start or an end."""

import contextlib
import dataclasses
import datetime
import re
import zoneinfo
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from meterax.common.errors import MeteraxError
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes, counted, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import (
    DAY,
    HOUR,
    MINUTE,
    NO_TIME,
    SECOND,
    microseconds,
    most_common,
    step_text,
)
from meterax.common.readers.tables import spelling, words
from meterax.common.readers.tables.columns import Column, Kind, encode
from meterax.common.readers.tables.stamps import Stamps, add, read_clocks, read_stamps
from meterax.common.readers.tables.time_columns import INTERVALS_IN_A_DAY, TimeColumns
from meterax.common.readers.tables.units import find_unit


@dataclasses.dataclass(frozen=True)
class Times:
    """The fields are those of `Stamps` and `Samples`; `ends` is None if nothing tells.

    `has_24` is whether some day ends at 24:00, and `shifted` whether ends were made starts.
    """

    time: np.ndarray
    offset: np.ndarray | None
    zone: datetime.tzinfo | None
    span: np.ndarray | None
    day: np.ndarray | None
    ends: bool | None
    has_24: bool
    shifted: bool


def read_times(
    table: Table, found: TimeColumns, options: ReadOptions, notes: Notes
) -> tuple[Table, Times]:
    """The rows that have a time, and their times."""
    stamps = _read_date(table, found, options.date_order, notes)
    ends, day, shifted = found.ends, None, False
    if found.clock:
        midnight = _fill_down(stamps.time, table.columns[found.date[0].index])
        clock, numbered, shifted = _read_clock(table, found, options, notes)
        stamps = Stamps(add(midnight, clock.time), clock.offset, has_24=clock.has_24)
        if numbered or (options.stamps == "end" if options.isolate_meters else clock.has_24):
            day = midnight
        if numbered:
            ends = False
    time, offset, has_24 = stamps.time, stamps.offset, stamps.has_24
    if options.stamps != "start" and len(late := _closing_midnights(time)):
        notes.warn("00:00 follows the last hour of its own date, and is read as 24:00")
        notes.guess("that 00:00 ends its day", "--stamps=start, or write it as 24:00")
        time, has_24 = time + DAY * np.isin(np.arange(len(time)), late), True
    if found.offset and offset is None and stamps.zone is None:
        offset = _lookup(table, found.offset, spelling.parse_offset)
        time = np.where(offset == NO_TIME, NO_TIME, time)
    time, span = _read_span(table, found, time, notes)
    if span is None and found.later:
        closed = dataclasses.replace(found, end=found.later)
        with contextlib.suppress(MeteraxError):
            starts, lengths = _read_span(table, closed, time, Notes("", dict(notes.inferred)))
            gaps = np.diff(np.unique(time[time != NO_TIME][:5000]))
            if lengths is not None and len(gaps) and most_common(lengths) == most_common(gaps):
                notes.inferred["time_columns"] += f", ending at {found.later.name}"
                notes.warnings[:] = [x for x in notes.warnings if not x.startswith("took the time")]
                time, span, ends = starts, lengths, False
    if not (keep := time != NO_TIME).all():
        _report_timeless(table, found, keep, notes)
        table, time = table.filter(keep), time[keep]
        offset, span, day = (None if x is None else x[keep] for x in (offset, span, day))
    return table, Times(time, offset, stamps.zone, span, day, ends, has_24, shifted)


def infer_ends(table: Table, found: TimeColumns, time: np.ndarray) -> tuple[bool | None, str]:
    """Whether unlabelled stamps mark ends, and why; None if they only may."""
    if _declares_ends(table):
        return True, "as the lines above the header say"
    first, last = int(time.min()), int(time.max())
    gaps = np.diff(np.unique(time[:5000]))
    step = most_common(gaps) if len(gaps) else DAY
    if not MINUTE <= step < DAY or first % DAY == 0:
        return False, ""
    if step >= 5 * MINUTE and -first % step in (SECOND, MINUTE) and first % step == last % step:
        return True, "since stamps fall just short of the step"
    if any(words.READ_AT.search(column.words) for column in found.date):
        return True, "since the header names the moment of reading"
    if first % DAY != step:
        return False, ""
    if last % DAY == 0:
        return True, "since the first is one step past midnight and the last is midnight"
    return None, ""


def ends_by_header(table: Table, found: TimeColumns) -> bool:
    """What `infer_ends` finds without a look at any row."""
    return _declares_ends(table) or any(words.READ_AT.search(x.words) for x in found.date)


def _declares_ends(table: Table) -> bool:
    return any(words.ENDS_DECLARED.search(words.fold(" ".join(row))) for row in table.preamble)


def _closing_midnights(time: np.ndarray) -> np.ndarray:
    """The rows at 00:00, if each of them comes straight after the late evening of the same date."""
    rows = np.flatnonzero(time % DAY == 0)
    firsts = rows[(rows == 0) | (time[rows] != time[rows - 1])]
    back = time[firsts - 1] - time[firsts]
    return rows if ((firsts > 0) & (back >= 23 * HOUR) & (back < DAY)).all() else rows[:0]


def named_zone(table: Table, found: TimeColumns) -> datetime.tzinfo | None:
    """A zone in the header of the stamps, as in `Time (UTC)`, or on a line above it."""
    texts = [column.name for column in [*found.date, *found.clock]]
    lines = (" ".join(row) for row in table.preamble)
    texts += [line for line in lines if words.OFFSET.search(words.fold(line))]
    for text in texts:
        for name in re.findall(r"[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+", text):
            if name in zoneinfo.available_timezones():
                return zoneinfo.ZoneInfo(name)
        if words.UTC.search(words.fold(text)) and not re.search(r"(?i)bst|local|\) +\w", text):
            shift = re.search(r"(?i)(?:utc|gmt) ?([+-](?:0?\d|1[0-4])(?::?[0-5]\d)?)\b", text)
            offset = spelling.parse_offset(shift[1]) if shift else 0
            return datetime.timezone(datetime.timedelta(microseconds=offset or 0))
    return None


def _read_date(table: Table, found: TimeColumns, order: str | None, notes: Notes) -> Stamps:
    cells = [table.columns[column.index] for column in found.date]
    column = found.date[0]
    if len(cells) == 3:
        texts = [pc.utf8_trim_whitespace(part.cast(pa.string())) for part in cells]
        cells, order = [pc.binary_join_element_wise(*texts, "-")], "ymd"
        column = Column(column.index, column.name, Kind.STAMP, ["2000-1-1"])
    return read_stamps(column, cells[0], order, bool(found.clock or found.slots), notes)


def _fill_down(time: np.ndarray, cells: pa.ChunkedArray) -> np.ndarray:
    """Spreadsheets may give the date only on the first row of each day."""
    if not (time == NO_TIME).any():
        return time
    blank = pc.equal(cells.cast(pa.string()).fill_null(""), "").to_numpy()
    if blank.mean() < 0.5:
        return time
    return time[np.maximum.accumulate(np.where(blank, 0, np.arange(len(time))))]


def _read_clock(
    table: Table, found: TimeColumns, options: ReadOptions, notes: Notes
) -> tuple[Stamps, bool, bool]:
    """Times of day; whether they start numbered intervals; and whether those count from 1."""
    column = found.clock[0]
    if any(map(spelling.parse_clock, column.sample)) and not column.sample[0].endswith(".0"):
        return read_clocks(table.columns[column.index]), False, False
    number = _lookup(table, column, _count)
    if (number > max(INTERVALS_IN_A_DAY) + 12).any() and (number[number > 0] % 100 < 60).all():
        time = np.where(number == NO_TIME, NO_TIME, number // 100 * HOUR + number % 100 * MINUTE)
        notes.inferred["time_format"] = "hours and minutes run together"
        return Stamps(time, has_24=bool((number == 2400).any())), False, False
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
        minutes = _lookup(table, found.clock[1], lambda text: _count(text, MINUTE))
        return Stamps(add(hours, minutes), has_24=bool(highest == 24)), False, False
    from_one = counts[0] == 0
    notes.inferred["time_format"] = f"{per_day} intervals a day, numbered from {int(from_one)}"
    time = np.where(readable, (number - from_one) * (DAY // per_day), NO_TIME)
    stamps, step = "end" if from_one else "start", DAY // per_day
    if options.stamps != stamps or microseconds(options.input_step or "7d") != step:
        notes.guess(
            "how intervals are numbered", f"--stamps={stamps} --input_step={step_text(step)}"
        )
    return Stamps(time), bool(from_one) or not found.ends, bool(from_one)


def _read_span(
    table: Table, found: TimeColumns, time: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    """The start and the length of each interval, with 0 where a row does not give that."""
    if found.end is not None:
        cells = table.columns[found.end.index]
        if found.end.kind is Kind.CLOCK:
            end = read_clocks(cells).time
            span = (end - time) % DAY
            # From 00:00 to 24:00, or to 00:00 again, is the whole day.
            span[(span == 0) & (time % DAY == 0)] = DAY
        else:
            order = notes.inferred.get("date_order")
            end = read_stamps(found.end, cells, order, True, notes).time
            span = end - time
        span = np.where((end == NO_TIME) | (time == NO_TIME), 0, span)
        # An interval that starts at :01, or ends at :59, reaches to the full minute or hour.
        for tick, whole, least in ((SECOND, MINUTE, 0), (MINUTE, 5 * MINUTE, 5 * MINUTE)):
            short = (span % whole == whole - tick) & (span > least)
            time = time - tick * (short & (time % whole == tick))
            span += tick * short
    elif found.duration is not None:
        span = _lookup(table, found.duration, _duration)
        gaps = np.diff(np.unique(time[:5000][time[:5000] != NO_TIME]))
        if len(gaps) and most_common(span) // 60 == most_common(gaps):
            span = span // 60  # Bare numbers were seconds.
        if len(gaps) and most_common(span) != most_common(gaps):
            return time, None
    else:
        return time, None
    return time, np.maximum(span, 0) if most_common(span) > 0 else None


def _duration(text: str) -> int | None:
    """Minutes, `PT30M`, `P1D` or `00:30`."""
    if text.strip().upper() == "P1D":
        return DAY
    if match := re.fullmatch(r"(?i)(?:pt)?(\d{1,5})(?:\.0)? ?(h|m|min\w*|)", text.strip()):
        return int(match[1]) * (HOUR if match[2].lower() == "h" else MINUTE)
    clock = spelling.parse_clock(text)
    return clock.time if clock else None


def _count(text: str, size: int = 1) -> int | None:
    match = re.fullmatch(r"(\d{1,4})(\.0)?h?", text.strip())
    return int(match[1]) * size if match else None


def _lookup(table: Table, column: Column, parse: Callable[[str], int | None]) -> np.ndarray:
    codes, texts = encode(table.columns[column.index])
    parsed = map(parse, texts.to_pylist())
    return np.array([NO_TIME if value is None else value for value in parsed])[codes]


def _report_timeless(table: Table, found: TimeColumns, keep: np.ndarray, notes: Notes) -> None:
    """Blank rows and repeated headers are no loss; any other row without a time may be."""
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
        if heading and any(map(find_unit, row)) and keep[np.flatnonzero(~keep)[i] :].any():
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
