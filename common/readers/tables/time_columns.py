"""Finds the columns that tell the time, and what their headers say of zones and ends."""

import dataclasses
import datetime
import re
import zoneinfo
from collections.abc import Sequence

import numpy as np

from meterax.common.readers import spelling, words
from meterax.common.readers.files.table import Table
from meterax.common.readers.options import Notes, ReadOptions, listing, quoted
from meterax.common.readers.samples import DAY, MINUTE, SECOND, common_step
from meterax.common.readers.tables.columns import Column, Kind, column_named

_SLOT_NUMBER = re.compile(
    r"(?:h|hh|he|hr|hour|hora|uur|stunde|p|period|interval|slot|kwh|v)? ?(\d{1,3})"
)
_LENGTH = re.compile(r"(?i)pt\d+[hm]|p1d|\d+ ?min\w*|1 ?h")
INTERVALS_IN_A_DAY = (24, 48, 96, 144, 288)


@dataclasses.dataclass(frozen=True)
class TimeColumns:
    """Holds the columns that together give each row its interval.

    Attributes:
        date: stamps or dates; or else year, month and day.
        clock: the time of day; or else the number of the hour or period, and perhaps the minute.
        end: the end of the interval, beside its start.
        slots: for a day in each row, the columns of values and their times of day.
        later: another column of times, of unknown name, which may prove to be the end.
        ends: whether the stamps mark ends, if the header tells.
    """

    date: Sequence[Column]
    clock: Sequence[Column] = ()
    offset: Column | None = None
    end: Column | None = None
    duration: Column | None = None
    slots: dict[Column, int] = dataclasses.field(default_factory=dict)
    later: Column | None = None
    ends: bool | None = None

    @property
    def all(self) -> list[Column]:
        extras = filter(None, (self.offset, self.end, self.duration))
        return [*self.date, *self.clock, *extras, *self.slots]


def find_time_columns(columns: list[Column], options: ReadOptions, notes: Notes) -> TimeColumns:
    """Finds the date, and then the time of day, offset, end and duration that go with it."""
    slots, slots_end = _day_slots(columns) if options.layout is None else ({}, None)
    columns = [column for column in columns if column not in slots]
    pool = [
        column_named(columns, name, "time_columns", notes) for name in options.time_columns
    ] or [column for column in columns if not column.says(words.REVISED)]
    given = bool(options.time_columns)
    date = _find_date(pool, given, options, notes) or _find_date(columns, False, options, notes)
    if not date or (given and not set(date) <= set(pool)):
        # Naming a column helps only if it holds numbers that could count time.
        remedy = "Write the times as in 2024-05-13 07:30, or check --header_line"
        if not given and any(_counts_time(column, must_be_named=False) for column in pool):
            remedy = "Give --time_columns, or check --header_line"
        cells = [f"{column.name}: {''.join(column.sample[:1])}" for column in pool]
        raise notes.no_readings(f"found no dates in {listing(cells)}. {remedy}.")
    if slots:
        notes.inferred["time_columns"] = f"{date[0].name}, and {len(slots)} columns for each day"
        return TimeColumns(date, slots=slots, ends=slots_end)
    others = [column for column in pool if column not in date]
    clock = [] if _has_time_of_day(date[0]) else _find_clock(others, given)
    notes.inferred["time_columns"] = ", ".join(column.name for column in [*date, *clock])
    sides = {_start_or_end(column) for column in [*date, *clock[:1]]}
    ends = True if _start_or_end((clock or date)[0]) > 0 else False if -1 in sides else None
    closing = [c for c in others if _start_or_end(c) > 0 and c not in clock and _has_time_of_day(c)]
    end = closing[0] if closing and not ends else None
    unnamed = [c for c in others if not _start_or_end(c) and c not in clock and _has_time_of_day(c)]
    offsets = [c for c in others if c.says(words.OFFSET) and _holds_offsets(c)]
    durations = [c for c in others if c.says(words.DURATION) and c not in clock]
    lengths = [c for c in others if c.sample and all(map(_LENGTH.fullmatch, c.sample))]
    durations = durations or [c for c in lengths if len(lengths) == 1 and c not in clock]
    return TimeColumns(
        date,
        clock,
        offset=next(iter(offsets), None),
        end=end,
        duration=next(iter(durations), None),
        later=None if end or ends else next(iter(unnamed), None),
        ends=False if end else ends,
    )


def is_time(column: Column) -> bool:
    """Tells whether a column holds dates or times, used or not."""
    return column.kind in (Kind.STAMP, Kind.CLOCK) or _counts_time(column, must_be_named=True)


def named_zone(table: Table, found: TimeColumns) -> datetime.tzinfo | None:
    """Finds a zone in the header of the stamps, as in `Time (UTC)`, or on a line above it."""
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


def ends_by_header(table: Table, found: TimeColumns) -> bool:
    """Tells whether the header or the lines above it show that the stamps are ends."""
    return _declares_ends(table) or any(column.says(words.READ_AT) for column in found.date)


def infer_ends(table: Table, found: TimeColumns, time: np.ndarray) -> tuple[bool | None, str]:
    """Tells whether unlabelled stamps mark ends, and why. None means that they only may."""
    if _declares_ends(table):
        return True, "as the lines above the header say"
    first, last, step = int(time.min()), int(time.max()), common_step(time)
    if not MINUTE <= step < DAY or first % DAY == 0:
        return False, ""
    if step >= 5 * MINUTE and -first % step in (SECOND, MINUTE) and first % step == last % step:
        return True, "since stamps fall just short of the step"
    if ends_by_header(table, found):
        return True, "since the header names the moment of reading"
    if first % DAY != step:
        return False, ""
    if last % DAY == 0:
        return True, "since the first is one step past midnight and the last is midnight"
    return None, ""


def _declares_ends(table: Table) -> bool:
    return any(words.ENDS_DECLARED.search(words.fold(" ".join(row))) for row in table.preamble)


def _find_date(pool: list[Column], given: bool, options: ReadOptions, notes: Notes) -> list[Column]:
    """Finds a column of stamps, or those of year, month and day, or numbers that count time."""
    stamps = [c for c in pool if c.kind is Kind.STAMP or _counts_time(c, not given)]
    if stamps:
        return [_best_stamp(stamps, options, notes)]
    parts = [_first_named(pool, part) for part in (words.YEAR, words.MONTH, words.DAY)]
    if all(parts):
        return [part for part in parts if part]
    # Unnamed numbers count only if they vary, unlike a meter's number, and exceed a spreadsheet's.
    return [
        column
        for column in pool
        if _counts_time(column, must_be_named=False)
        and len(column.sample[0].split(".")[0]) >= 8
        and len(set(column.sample)) > len(column.sample) / 4
    ][:1]


def _best_stamp(stamps: list[Column], options: ReadOptions, notes: Notes) -> Column:
    """Picks the column of stamps that tells most, and warns if another is as good."""

    def fitness(column: Column) -> tuple[int, ...]:
        clock = spelling.parse_clock(spelling.split_stamp(column.sample[0])[1])
        in_utc = column.kind is Kind.NUMBER or column.says(words.UTC)
        return (
            len(set(column.sample)) > 1,
            _has_time_of_day(column),
            -_start_or_end(column),
            clock is not None and clock.offset is not None,
            # UTC has no repeated hours, but gives the local calendar only with a zone.
            in_utc == (options.timezone is not None),
            2 * len(set(column.sample)) > max(len(set(other.sample)) for other in stamps),
        )

    best = max(stamps, key=fitness)
    for rival in stamps:
        if fitness(rival) == fitness(best) and rival.sample != best.sample:
            notes.warn(
                f"took the time from {quoted(best.name)} and not {quoted(rival.name)}; "
                "--time_columns chooses"
            )
    return best


def _find_clock(others: list[Column], given: bool) -> list[Column]:
    """Finds the time of day, or the number of the hour and perhaps the minute, or of a period."""
    clocks = [
        column
        for column in others
        if (column.kind is Kind.CLOCK or _is_dotted_clock(column))
        and not column.says(words.DURATION)
        and not column.says(words.OFFSET)
    ]
    if clocks:
        return [min(clocks, key=_start_or_end)]
    counts = [c for c in others if c.sample and _is_count(c) and (given or _names_only_time(c))]
    hour = _first_named(counts, words.HOUR)
    if hour:
        minute = _first_named([c for c in counts if c is not hour], words.MINUTE)
        return [hour, minute] if minute else [hour]
    return counts[:1]


def _day_slots(columns: list[Column]) -> tuple[dict[Column, int], bool | None]:
    """Finds columns such as `0:30 ... 24:00` or `h1 ... h24`, and whether they name ends."""
    labels = {c: re.search(r"\d\d?:\d\d(:\d\d)?( ?[ap]m)?", c.name, re.I) for c in columns}
    clocks = {c: spelling.parse_clock(label[0]) for c, label in labels.items() if label}
    times = {column: clock.time for column, clock in clocks.items() if clock}
    if len(set(times.values())) >= 12:
        first, *_, last = times
        if times[first] > 0 and times[last] % DAY == 0:
            return times | {last: DAY}, True
        return times, None if times[first] else False
    numbers = {c: int(match[1]) for c in columns if (match := _SLOT_NUMBER.fullmatch(c.words))}
    order = list(numbers.values())
    count = next((n for n in INTERVALS_IN_A_DAY if len(order) in (n, n + n // 24)), None)
    daily = not any(_has_time_of_day(column) for column in columns)
    if count and daily and order[0] <= 1 and (np.diff(order) == 1).all():
        step = 24 * 60 // count * MINUTE
        return {column: (n - order[0]) * step for column, n in numbers.items()}, False
    return {}, None


def _start_or_end(column: Column) -> int:
    """Returns -1 for a start, 1 for an end, and 0 for a name that tells neither."""
    return -1 if column.says(words.START) else int(column.says(words.END))


def _has_time_of_day(column: Column) -> bool:
    if column.kind is Kind.CLOCK:
        return True
    if column.kind is Kind.NUMBER:
        whole_days = all(re.fullmatch(r"\d{1,8}(\.0)?", cell) for cell in column.sample)
        return not whole_days and _counts_time(column, must_be_named=True)
    clocks = (spelling.parse_clock(spelling.split_stamp(cell)[1]) for cell in column.sample)
    return column.kind is Kind.STAMP and any(clock and clock.time for clock in clocks)


def _counts_time(column: Column, must_be_named: bool) -> bool:
    """Tells whether a numeric column holds epoch stamps, compact dates or spreadsheet days."""
    if column.kind is not Kind.NUMBER or (must_be_named and not column.says(words.TIME)):
        return False
    days = re.compile(r"[345]\d{4}([.,]\d+)?")
    fits = [
        spelling.is_numeric_stamp(cell) or spelling.has_date(cell) or bool(days.fullmatch(cell))
        for cell in column.sample
    ]
    measures = column.says(words.CONSUMPTION) or spelling.find_unit(column.name)
    return sum(fits) > len(fits) / 2 and not measures


def _is_count(column: Column) -> bool:
    whole = [bool(re.fullmatch(r"\d{1,4}(\.0)?h?", cell)) for cell in column.sample]
    return sum(whole) > 0.8 * len(whole) and len(set(column.sample)) > 1


def _is_dotted_clock(column: Column) -> bool:
    dotted = [bool(re.fullmatch(r"\d\d?\.[0-5][05]", cell)) for cell in column.sample]
    return _names_only_time(column) and any(dotted) and all(dotted)


def _names_only_time(column: Column) -> bool:
    of_time = words.HOUR, words.MINUTE, words.PERIOD, words.START, words.END, words.UTC
    rest = words.without(column.words, *of_time)
    known = re.fullmatch(r"(\s|of|day|settlement|trading|number|no|time|uhrzeit|tijd)*", rest)
    return bool(known) and column.words != "day"


def _holds_offsets(column: Column) -> bool:
    return any(spelling.parse_offset(cell) is not None for cell in column.sample[:1])


def _first_named(columns: list[Column], pattern: re.Pattern[str]) -> Column | None:
    numeric = (column for column in columns if column.kind is not Kind.EMPTY)
    return next((column for column in numeric if column.says(pattern)), None)
