"""EIEP13A, in which New Zealand's retailers give consumers their readings.

After the HDR record, each DET record holds one interval of one register, in fixed fields.
"""

import datetime
import re
import zoneinfo

from meterax.common.data.readings import LOAD
from meterax.common.readers.files.delimited import split_lines
from meterax.common.readers.formats.intervals import Interval, gather
from meterax.common.readers.notes import Notes
from meterax.common.readers.samples import EXPORT, HOUR, MINUTE, Measure, Recording
from meterax.common.readers.tables import spelling

_FIELDS = (
    "record", "authorisation", "icp", "response", "adjustment", "serial", "direction", "content",
    "availability", "start", "end", "status", "kwh",
)  # fmt: skip
# From the network's side: X is exit, and I is injection.
_CHANNELS = {"X": LOAD, "I": EXPORT, "CONSUMPTION": LOAD, "GENERATION": EXPORT}
_OPENING = re.compile(
    rb'^"?(?:HDR"?([,;\t|]) *"?ICPCONS|DET"?([,;\t|])[^\n]{0,40}\2"?\d{10}[A-Z]{2}\w{3}"?\2)',
    re.I | re.M,
)


def find_separator(head: bytes) -> str | None:
    match = _OPENING.search(head[:4000])
    return (match[1] or match[2]).decode() if match else None


def read_eiep13a(text: str, separator: str, notes: Notes) -> Recording:
    notes.inferred.update(format="EIEP13A", unit="kWh")
    rows, broken, standard, promised, count = [], [], set(), "", 0
    for line, row in enumerate(split_lines(text.split("\n"), separator), 1):
        fields = dict(zip(_FIELDS, (cell.strip().upper() for cell in row), strict=False))
        count += fields.get("record") == "DET"
        if fields.get("record") == "HDR":
            promised = "".join(row[8:9]).strip()
        elif fields.get("record") == "DET" and fields.get("response", "").strip("0"):
            notes.warn(
                f"the request on line {line} was turned down, with code {fields['response']}"
            )
        elif interval := _interval(fields, line):
            rows.append(interval)
            standard.add(fields["adjustment"] == "NZST")
        elif any(row) and fields.get("record") != "DES":
            broken.append(line)
    if promised.isdigit() and int(promised) > count:
        notes.warn(f"the header promises {int(promised)} records, not {count}: the file may be cut")
    if len(standard) > 1:
        raise notes.error("some times follow summer time and some do not. Ask for a file of each.")
    meters, samples = gather(rows, broken, "line", notes)
    nzst = datetime.timezone(datetime.timedelta(microseconds=12 * HOUR))
    zone = nzst if True in standard else zoneinfo.ZoneInfo("Pacific/Auckland")
    return Recording(notes, meters, samples, zone=zone)


def _interval(fields: dict[str, str], line: int) -> Interval | None:
    if len(fields) < len(_FIELDS) or fields["direction"] not in _CHANNELS:
        return None
    start, end = _minute(fields["start"]), _minute(fields["end"])
    try:
        kwh = float(fields["kwh"].replace(",", ".") or "nan")
    except ValueError:
        return None
    if start is None or end is None or abs(kwh) > 1e30:
        return None
    register = " ".join(fields[name] for name in ("serial", "content", "availability"))
    channel, span = _CHANNELS[fields["direction"]], max(end - start, 0)
    return Interval(fields["icp"], channel, register, Measure.ENERGY, start, span, kwh, line)


def _minute(stamp: str) -> int | None:
    """To the nearest minute, since intervals start at :01 or end at :59."""
    date, time = spelling.split_stamp(stamp)
    midnight, clock = spelling.parse_date(date, "dmy"), spelling.parse_clock(time or "0:00")
    if midnight is None or clock is None:
        return None
    return midnight + round(clock.time / MINUTE) * MINUTE
