"""What every format is read into: stamped values, not yet on a grid.

Times are int64 microseconds since 1970, on a wall clock or in UTC.
"""

import dataclasses
import datetime
import enum
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.readers.notes import Notes
from meterax.common.readers.packing import Packable

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
NO_TIME = np.iinfo(np.int64).min
EPOCH = datetime.datetime(1970, 1, 1)
# Stamps outside 1900 to 2200 are placeholders or damage.
EARLIEST, LATEST = -25_567 * DAY, 84_006 * DAY

EXPORT = "export"
UNNAMED = ""

Rows = np.ndarray | slice
Lines = np.ndarray | range


class Measure(enum.Enum):
    POWER = "mean kW"
    ENERGY = "kWh in the interval"
    TOTAL = "kWh on a register"
    COVARIATE = "anything else"


@dataclasses.dataclass(frozen=True)
class Quantity:
    """A value for each row. Within a file, the registers of a channel are summed."""

    channel: str
    measure: Measure
    values: np.ndarray
    register: str = ""


@dataclasses.dataclass(frozen=True)
class Samples(Packable):
    """Rows that share their quantities.

    Attributes:
        meter: each row's index into the recording's meters.
        line: where each row stands in its file.
        span: the length of each row's interval, where the file gives it.
        day: each row's midnight, where times were given as the nth interval of a day.
    """

    meter: np.ndarray
    time: np.ndarray
    line: Lines
    quantities: tuple[Quantity, ...] = ()
    span: np.ndarray | None = None
    day: np.ndarray | None = None

    def take(self, rows: Rows) -> "Samples":
        return Samples(
            meter=self.meter[rows],
            time=self.time[rows],
            line=take_lines(self.line, rows),
            quantities=tuple(
                dataclasses.replace(quantity, values=quantity.values[rows])
                for quantity in self.quantities
            ),
            span=None if self.span is None else self.span[rows],
            day=None if self.day is None else self.day[rows],
        )

    @staticmethod
    def joined(parts: Sequence["Samples"]) -> "Samples":
        """The rows of several that have the same quantities."""

        def join(name: str) -> np.ndarray:
            return np.concatenate([getattr(part, name) for part in parts])

        quantities = tuple(
            dataclasses.replace(same[0], values=np.concatenate([q.values for q in same]))
            for same in zip(*(part.quantities for part in parts), strict=True)
        )
        span = None if any(part.span is None for part in parts) else join("span")
        return Samples(join("meter"), join("time"), join("line"), quantities, span)

    def by_meter(self) -> Iterator["Samples"]:
        """Each meter's rows, in their order."""
        order = np.argsort(self.meter, kind="stable")
        return map(self.take, np.split(order, np.flatnonzero(np.diff(self.meter[order])) + 1))

    def filled(self) -> np.ndarray:
        """Which rows have any value."""
        return np.logical_or.reduce([~np.isnan(quantity.values) for quantity in self.quantities])


@dataclasses.dataclass
class Recording:
    """The samples of one file or sheet.

    Attributes:
        meters: their names, or just `UNNAMED`.
        in_utc: whether times are UTC and not a wall clock.
        zone: the zone that the file names.
        offsets: some (UTC time, offset) pairs that the file gives.
        ends: whether stamps mark the end of an interval; None if they may.
        owners: for meters whose names are unique only for one customer, that customer.
    """

    notes: Notes
    meters: list[str]
    samples: list[Samples]
    in_utc: bool = False
    zone: datetime.tzinfo | None = None
    offsets: set[tuple[int, int]] = dataclasses.field(default_factory=set)
    ends: bool | None = False
    owners: list[str] = dataclasses.field(default_factory=list)

    def pack(self) -> None:
        for part in self.samples:
            part.pack()


def take_lines(lines: Lines, rows: Rows) -> Lines:
    """Line numbers stay a range for as long as they can, which spares memory."""
    if isinstance(rows, slice):
        return lines[rows]
    if not isinstance(lines, range):
        return lines[rows]
    return lines.start + lines.step * (np.flatnonzero(rows) if rows.dtype == bool else rows)


def microseconds(step: clock.Step) -> int:
    return clock.parse_step(step) // pd.Timedelta(microseconds=1)


def step_text(span: int) -> str:
    return clock.format_step(pd.Timedelta(microseconds=int(span)))


def stamp(time: int, zone: datetime.tzinfo | None = None) -> pd.Timestamp:
    """`time` is UTC if there is a zone, and a wall clock if not."""
    return pd.Timestamp(int(time), unit="us", tz=zone)


def most_common(values: np.ndarray) -> int:
    """The commonest of some evenly spread values; the smallest, if several tie."""
    distinct, counts = np.unique(values[:: 1 + len(values) // 100_000], return_counts=True)
    return int(distinct[counts.argmax()])
