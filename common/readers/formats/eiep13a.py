"""EIEP13A, in which New Zealand's retailers give consumers their readings.

After the HDR record, each DET record holds one interval of one register, in fixed fields.
"""

import datetime
import re
import zoneinfo
from collections import defaultdict

import numpy as np
import pandas as pd

from meterax.common.data.readings import LOAD
from meterax.common.readers.files.delimited import split_lines
from meterax.common.readers.formats.intervals import Interval, gather
from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.samples import EXPORT, HOUR, MINUTE, Measure, Recording
from meterax.common.readers.tables import spelling
from meterax.common.readers.timeline.totals import sums_up

_FIELDS = (
    "record", "authorisation", "icp", "response", "adjustment", "serial", "direction", "content",
    "availability", "start", "end", "status", "kwh",
)  # fmt: skip
# From the network's side: X is exit, and I is injection.
_CHANNELS = {"X": LOAD, "I": EXPORT, "CONSUMPTION": LOAD, "GENERATION": EXPORT}
# Register content codes. The half hours of 7304 are the energy of a meter's other registers again.
_HALF_HOURS, _REACTIVE = "7304", "7306"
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
        elif fields.get("content") == _REACTIVE:
            notes.drop("readings of reactive energy")
        elif interval := _interval(fields, line):
            rows.append(interval)
            standard.add(fields["adjustment"] == "NZST")
        elif any(row) and fields.get("record") != "DES":
            broken.append(line)
    if promised.isdigit() and int(promised) > count:
        notes.warn(f"the header promises {int(promised)} records, not {count}: the file may be cut")
    if len(standard) > 1:
        raise notes.error("some times follow summer time and some do not. Ask for a file of each.")
    meters, samples = gather(_without_restated(_by_channel(rows), notes), broken, "line", notes)
    nzst = datetime.timezone(datetime.timedelta(microseconds=12 * HOUR))
    zone = nzst if True in standard else zoneinfo.ZoneInfo("Pacific/Auckland")
    return Recording(notes, meters, samples, zone=zone)


def _by_channel(rows: list[Interval]) -> list[Interval]:
    """Tells apart the channels of a meter that share all their codes, by the order of the rows."""
    registers = defaultdict(list)
    for row in rows:
        registers[row.meter, row.channel, row.register].append(row)
    told = []
    for own in registers.values():
        frame = pd.DataFrame(own, columns=Interval._fields)
        same = frame.groupby(["start", "span"])["value"]
        # A few rows that come twice are corrections, and rows that all agree are copies.
        count = int(same.size().median()) if (same.nunique() > 1).mean() > 0.1 else 1
        number = same.cumcount()
        if (frame["start"].diff() == 0).mean() < 0.25:
            # One channel follows another, so each has its repeated autumn hour in a row.
            number //= np.maximum(same.transform("size") // count, 1)
        pairs = zip(own, number % count, strict=True)
        told += [row._replace(register=f"{row.register}|{n}") for row, n in pairs]
    return told


def _without_restated(rows: list[Interval], notes: Notes) -> list[Interval]:
    """Leaves out the days and months of registers, unless they add to the shorter intervals."""
    frame = pd.DataFrame(rows, columns=Interval._fields)
    kept = np.ones(len(rows), bool)
    for _, own in frame.groupby(["meter", "channel"]):
        long = own["span"] >= 23 * HOUR
        fine, coarse = own[~long], own[long]
        codes = {tuple(register.split("|")[:2]) for register in fine["register"].unique()}
        parts, sums = (x.groupby("start")["value"].sum() for x in (fine, coarse))
        starts = parts.index.to_numpy()
        adds_up = sums_up(sums.index.to_numpy(), sums.to_numpy(), starts, parts.to_numpy())
        for register, days in coarse.groupby("register") if len(fine) else ():
            serial, content = str(register).split("|")[:2]
            first, stop = np.searchsorted(starts, [days["start"], days["start"] + days["span"]])
            restated = adds_up or any(
                (other == serial or "" in (other, serial)) and code in (_HALF_HOURS, content)
                for other, code in codes
            )
            if restated or (first == stop).all():
                kept[days.index] = False
                notes.drop("the daily or monthly rows of registers, beside shorter intervals")
                if len(alone := days["value"][first == stop]):
                    notes.warn(
                        f"left out {alone.sum():,.6g} kWh in {counted(len(alone), 'row')} of a day "
                        "or longer, for times that have no shorter intervals"
                    )
    return [row for row, keep in zip(rows, kept, strict=True) if keep]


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
    register = "|".join(fields[name] for name in ("serial", "content", "availability"))
    channel, span = _CHANNELS[fields["direction"]], max(end - start, 0)
    return Interval(fields["icp"], channel, register, Measure.ENERGY, start, span, kwh, line)


def _minute(stamp: str) -> int | None:
    """To the nearest minute, since intervals start at :01 or end at :59."""
    date, time = spelling.split_stamp(stamp)
    midnight, clock = spelling.parse_date(date, "dmy"), spelling.parse_clock(time or "0:00")
    if midnight is None or clock is None:
        return None
    return midnight + round(clock.time / MINUTE) * MINUTE
