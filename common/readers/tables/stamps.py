"""Columns of dates and times as microseconds. Each distinct date or time is parsed once."""

import dataclasses
import datetime
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from meterax.common.readers.notes import Notes, quoted
from meterax.common.readers.samples import DAY, EARLIEST, LATEST, NO_TIME, SECOND
from meterax.common.readers.tables import spelling
from meterax.common.readers.tables.columns import Column, Kind, encode

_EXCEL_EPOCH = -25_569 * DAY
_MOST_OFFSETS = 5
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6})?)?")


@dataclasses.dataclass(frozen=True)
class Stamps:
    """Times as they are written, with `NO_TIME` where a cell cannot be read.

    Attributes:
        offset: each row's offset from UTC, if the cells give one.
        zone: set if `time` is UTC by its type or its nature; the zone to show it in.
        has_24: whether some time of day is 24:00.
    """

    time: np.ndarray
    offset: np.ndarray | None = None
    zone: datetime.tzinfo | None = None
    has_24: bool = False


def read_stamps(
    column: Column, cells: pa.ChunkedArray, order: str | None, has_clock: bool, notes: Notes
) -> Stamps:
    """`has_clock` tells that the time of day stands in other columns."""
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type):
        name = getattr(cells.type, "tz", None)
        zone = pa.scalar(0, pa.timestamp("s", name)).as_py().tzinfo
        return Stamps(_integers(cells.cast(pa.timestamp("us", name), safe=False)), zone=zone)
    if column.kind is Kind.NUMBER and 2 * sum(map(spelling.has_date, column.sample)) <= len(
        column.sample
    ):
        return _counted_stamps(cells, notes)
    if all(map(_PLAIN_ISO.fullmatch, column.sample)):
        try:
            return Stamps(_integers(cells.cast(pa.timestamp("us"))))
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    codes, texts = encode(cells)
    dates, clocks = _split(texts, column.sample)
    clock = read_clocks(clocks, blank=0)
    time = add(_read_dates(dates, order, has_clock or clock.time.max() > 0, notes), clock.time)
    offset = None if clock.offset is None else clock.offset[codes]
    return Stamps(time[codes], offset, has_24=clock.has_24)


def read_clocks(cells: pa.ChunkedArray, blank: int = NO_TIME) -> Stamps:
    """Times of day, as time since midnight."""
    codes, distinct = encode(cells)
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
    return Stamps(time[codes], offsets, has_24=bool((time == DAY).any()))


def add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.where((first == NO_TIME) | (second == NO_TIME), NO_TIME, first + second)


def _integers(cells: pa.ChunkedArray) -> np.ndarray:
    time = cells.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if time.min() >= EARLIEST and time.max() < LATEST:
        return time
    return np.where((time >= EARLIEST) & (time < LATEST), time, NO_TIME)


def _split(texts: pa.Array, sample: list[str]) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """Arrow splits the usual spellings, and Python the rare ones."""
    matches = (re.match(spelling.STAMP, cell) for cell in sample)
    if [m and m.groups("") for m in matches] == [spelling.split_stamp(cell) for cell in sample]:
        parts = pc.extract_regex(texts, spelling.STAMP)
        dates, clocks = parts.field("date"), parts.field("clock")
    else:
        dates, clocks = zip(*map(spelling.split_stamp, texts.to_pylist()), strict=True)
    return pa.chunked_array([dates]), pa.chunked_array([clocks])


def _counted_stamps(cells: pa.ChunkedArray, notes: Notes) -> Stamps:
    """Time since 1970 in seconds or finer, or a spreadsheet's days since 1900."""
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
        return Stamps(np.where(plausible, time.astype(np.int64), NO_TIME), zone=zone)


def _read_dates(
    cells: pa.ChunkedArray, order: str | None, has_clock: bool, notes: Notes
) -> np.ndarray:
    codes, distinct = encode(cells)
    texts = distinct.to_pylist()
    days = {}
    for candidate in [order] if order else ["dmy", "mdy", "ymd"]:
        parsed = (spelling.parse_date(text, candidate) for text in texts)
        days[candidate] = np.array([NO_TIME if day is None else day for day in parsed])
    if order is None and any((days["dmy"] != other).any() for other in days.values()):
        order = _settle_order(texts, days, has_clock, notes)
        notes.guess("the order of day and month", "--date_order")
    if order:
        notes.inferred["date_order"] = order
    return days[order or "dmy"][codes]


def _settle_order(
    texts: list[str], days: dict[str, np.ndarray], has_clock: bool, notes: Notes
) -> str:
    """The order in which most dates exist and, for readings within a day, follow each other."""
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
