"""MSCONS, the EDIFACT message for metered energy.

LOC names the meter and PIA the OBIS code. Each QTY is a reading, and the DTM segments after it give
its start (163) and end (164). Without them, readings follow one another at the step of DTM 672.
"""

import dataclasses
import re
import zoneinfo
from collections.abc import Iterator

from meterax.common.data.readings import LOAD
from meterax.common.readers.formats.intervals import Interval, gather
from meterax.common.readers.notes import Notes, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import EXPORT, HOUR, MINUTE, UNNAMED, Measure, Recording
from meterax.common.readers.tables import spelling
from meterax.common.readers.tables.units import find_unit

_START, _END, _STEP, _READ_AT = "163", "164", "672", ("7", "9")
# Of the qualifiers of a quantity: a forecast, an unusable value and a missing one.
_NO_READING = ("187", "20", "Z30")
_UNITS = {"KWH": "kWh", "MWH": "MWh", "WHR": "Wh", "KWT": "kW", "MAW": "MW", "WTT": "W"}
_OBIS = re.compile(r"(?P<medium>\d+)-(?P<channel>\d+):(?P<what>\d+)\.(?P<how>\d+)\.(?P<tariff>\d+)")
_PLAIN_IMPORT = next(_OBIS.finditer("1-1:1.29.0"))
_CHANNELS = {"1": LOAD, "2": EXPORT}
# The fourth group of an OBIS code says how it was measured. Maxima are none of these.
_MEASURES = {"8": Measure.TOTAL, "5": Measure.POWER} | dict.fromkeys(
    ("9", "10", "29"), Measure.ENERGY
)
_GERMAN = re.compile(r"UNH .*:UN:\d\.\d[a-z]?|NAD .*:293|LOC DE\d.*")
_STAMP = re.compile(r"(\d{8})(?:(\d\d)(\d\d)(?:\d\d)?)?([+-]\d\d(?:\d\d)?)?")

Segment = list[list[str]]


@dataclasses.dataclass
class _Quantity:
    """`dates` are those of its own; `shared` those of its meter or line."""

    meter: str
    code: str
    fields: list[str]
    place: int
    shared: dict[str, str]
    dates: dict[str, str] = dataclasses.field(default_factory=dict)


def is_edifact(head: bytes) -> bool:
    return bool(re.match(rb"\s*(UNA.{6}\s*UN[BH]|UN[BH]\+)", head, re.S))


def read_mscons(text: str, options: ReadOptions, notes: Notes) -> Recording:
    notes.inferred["format"] = "MSCONS"
    rows: list[Interval] = []
    broken, offsets, zoned = [], set(), set()
    ends: dict[tuple[str, str, str], tuple[int, int | None] | None] = {}
    segments = list(_segments(text.lstrip()))
    for one in _quantities(segments, notes):
        if (kind := _kind(one, options, notes)) is None:
            continue
        channel, register, measure, scale = kind
        dates = (one.dates.get(name) for name in (*_READ_AT * (measure is Measure.TOTAL), _START))
        start, end = _time(next(filter(None, dates), "")), _time(one.dates.get(_END, ""))
        span = end[0] - start[0] if start and end else 0
        if not one.dates and one.shared.get(_STEP, "").isdigit():
            stream = one.meter, one.code, one.shared.get(_START, "")
            start, span = ends.get(stream) or _time(stream[2]), int(one.shared[_STEP]) * MINUTE
            ends[stream] = start and (start[0] + span, start[1])
        number = "".join(one.fields[1:2]).replace(",", ".")
        if start is None or span < 0 or not re.fullmatch(r"-?\d{1,20}(\.\d*)?", number):
            broken.append(one.place)
        elif one.fields[0] in _NO_READING:
            notes.warn("left out values that are marked as forecast, unusable or missing")
        else:
            zoned.add(start[1] is not None)
            offsets |= {start} if start[1] is not None and start[0] % HOUR == 0 else set()
            value = float(number) * scale
            rows.append(
                Interval(one.meter, channel, register, measure, start[0], span, value, one.place)
            )
    if len(zoned) > 1:
        raise notes.error("only some of its times have an offset from UTC. Ask for the file again.")
    meters, samples = gather(_without_restated(rows, notes), broken, "segment", notes)
    if any(offset == 0 for _, offset in offsets) and any(map(_is_german, segments)):
        # The German market writes its times in UTC, but its days are those of German time.
        return Recording(notes, meters, samples, True, zoneinfo.ZoneInfo("Europe/Berlin"))
    known = {(time, offset or 0) for time, offset in offsets}
    return Recording(notes, meters, samples, in_utc=True in zoned, offsets=known)


def _segments(text: str) -> Iterator[Segment]:
    """Each segment's elements and their components, with the marks that UNA declares."""
    marks = ":+.? '"
    if text.startswith("UNA"):
        marks, text = text[3:9], text[9:]
    component, element, _, release, _, end = tuple(marks.ljust(6))
    if end != "\n":
        text = text.replace("\n", "")
    # A released mark is set aside among the characters for private use.
    escaped = re.compile(re.escape(release) + "([!-~])" if release != " " else "(?!)")
    text = escaped.sub(lambda match: chr(0xE000 + ord(match[1])), text)
    restore = {0xE000 + code: code for code in range(128)}
    for segment in filter(None, map(str.strip, text.split(end))):
        elements = (part.split(component) for part in segment.split(element))
        yield [[x.translate(restore) for x in components] for components in elements]


def _is_german(segment: Segment) -> bool:
    """Whether it gives a version of EDI@Energy, a party with BDEW's code, or a German location."""
    tag, second = segment[0][0], ":".join(segment[2]) if len(segment) > 2 else ""
    return bool(_GERMAN.fullmatch(f"{tag} {second}"))


def _quantities(segments: list[Segment], notes: Notes) -> list[_Quantity]:
    found: list[_Quantity] = []
    meter, code, ended = UNNAMED, "", False
    shared: dict[str, str] = {}
    dates = shared
    for place, segment in enumerate(segments, 1):
        tag, elements = segment[0][0], [*segment[1:], [""], [""]]
        first, second = elements[0], elements[1]
        if tag == "UNH" and second[0] != "MSCONS":
            raise notes.no_readings(f"this is an EDIFACT {quoted(second[0])}. Ask for MSCONS.")
        if tag == "UNH" or (tag == "LOC" and first[0] in ("172", "90")):
            name = second[0] or second[-1]
            meter, code, dates = UNNAMED if tag == "UNH" else name, "", (shared := {})
        elif tag == "LIN":
            code, dates = "", (shared := dict(shared))
        elif tag == "PIA" and first[0] == "5":
            code = ":".join(second)
        elif tag == "QTY":
            found.append(_Quantity(meter, code, first, place, shared))
            dates = found[-1].dates
        elif tag == "DTM" and len(first) > 1:
            dates[first[0]] = first[1]
        ended = tag in ("UNT", "UNZ")
    if not ended:
        notes.warn("there is no UNT segment at the end: the file may be cut")
    return found


def _kind(
    one: _Quantity, options: ReadOptions, notes: Notes
) -> tuple[str, str, Measure, float] | None:
    """The channel, register, measure and scale of a quantity; None if it is not active energy."""
    written = "".join(one.fields[2:3]).upper()
    if not (obis := _OBIS.match(one.code)):
        if written not in ("", *_UNITS) or not (written or options.unit):
            notes.warn(
                f"left out {quoted(one.code)}, which has no OBIS code or unit of electricity"
            )
            return None
        notes.warn(f"{quoted(one.code)} is no OBIS code, so its readings are taken as import")
    what = (obis or _PLAIN_IMPORT).groupdict()
    if what["medium"] == "7":
        notes.warn("left out readings of gas")
    active = what["medium"] == "1" and what["what"] in _CHANNELS and what["how"] in _MEASURES
    if not active or written not in ("", *_UNITS):
        notes.drop(f"the readings of {quoted(one.code)}, which are not active electricity")
        return None
    measure = _MEASURES[what["how"]]
    usual = "kW" if measure is Measure.POWER else "kWh"
    unit = find_unit(options.unit or _UNITS.get(written, usual))
    assert unit is not None
    notes.inferred["unit"] = unit.name
    if not unit.energy or measure is Measure.POWER:
        measure = Measure.ENERGY if unit.energy else Measure.POWER
    return _CHANNELS[what["what"]], f"{what['channel']}:{what['tariff']}", measure, unit.scale


def _without_restated(rows: list[Interval], notes: Notes) -> list[Interval]:
    """A load curve beats a register or a bill. In one OBIS channel, a whole beats its tariffs."""

    def rank(row: Interval) -> tuple[bool, ...]:
        coarse = row.measure is Measure.TOTAL or row.span > 25 * HOUR
        return coarse, row.measure is Measure.POWER, not row.register.endswith(":0")

    def source(row: Interval) -> tuple[str, str, str]:
        return row.meter, row.channel, row.register.partition(":")[0]

    best: dict[tuple[str, str, str], tuple[bool, ...]] = {}
    for row in rows:
        best[source(row)] = min(rank(row), best.get(source(row), rank(row)))
    curves = {key[:2] for key in best if not best[key][0]}
    for key in [key for key in best if best[key][0] and key[:2] in curves]:
        notes.warn(f"left out OBIS channel {key[2]} of {quoted(key[0])}, which has no load curve")
        del best[key]
    return [row for row in rows if rank(row) == best.get(source(row))]


def _time(text: str) -> tuple[int, int | None] | None:
    """In UTC if there is an offset, and that offset."""
    match = _STAMP.fullmatch(text)
    if not match or (midnight := spelling.parse_date(match[1], "ymd")) is None:
        return None
    offset = spelling.parse_offset(match[4]) if match[4] else None
    return midnight + int(match[2] or 0) * HOUR + int(match[3] or 0) * MINUTE - (
        offset or 0
    ), offset
