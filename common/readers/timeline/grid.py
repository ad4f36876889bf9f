"""Chooses the one grid for all files, within the limits, and averages intervals onto it."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.errors import MeteraxError
from meterax.common.readers.notes import Notes
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import DAY, HOUR, stamp, step_text
from meterax.common.readers.timeline import zones
from meterax.common.readers.timeline.intervals import Intervals

_NEVER_TOO_SPARSE = 10_000_000


@dataclasses.dataclass(frozen=True)
class Grid:
    origin: int
    step: int
    length: int
    zone: zones.Zone | None

    @functools.cached_property
    def edges(self) -> np.ndarray:
        step = pd.Timedelta(microseconds=self.step)
        return clock.grid(stamp(self.origin, self.zone), step, self.length + 1).as_unit("us").asi8

    def cells(self, part: Intervals) -> tuple[int, int]:
        """The range of cells that the intervals touch."""
        first, last = _extent(part)
        stop = int(np.searchsorted(self.edges, last))
        return int(np.searchsorted(self.edges, first, side="right")) - 1, stop

    def fill(self, part: Intervals, targets: Sequence[np.ndarray], first: int) -> None:
        """Writes each quantity into its target, [meters, time], which starts at cell `first`."""
        if isinstance(part.span, int) and part.span == self.step < DAY:
            cell, rest = np.divmod(part.start - self.origin, self.step)
            if not rest.any():
                cell += part.meter.astype(np.int64) * targets[0].shape[1] - first
                for quantity, target in zip(part.quantities, targets, strict=True):
                    target.reshape(-1)[cell] = quantity.values
                return
        row, cell, overlap = self._pieces(part)
        meter = part.meter[row]
        heads = np.flatnonzero(np.append(True, (np.diff(cell) != 0) | (np.diff(meter) != 0)))
        meter, cell = meter[heads], cell[heads]
        needed = part.coverage * (self.edges[cell + 1] - self.edges[cell])
        for quantity, target in zip(part.quantities, targets, strict=True):
            values = quantity.values[row]
            known = np.add.reduceat(overlap * ~np.isnan(values), heads)
            total = np.add.reduceat(np.nan_to_num(values).astype(np.float64) * overlap, heads)
            enough = known >= needed
            target[meter[enough], cell[enough] - first] = total[enough] / known[enough]

    def _pieces(self, part: Intervals) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cuts intervals at the edges: each piece's row, cell and length."""
        start, end = part.start, part.start + part.span
        first = np.searchsorted(self.edges, start, side="right") - 1
        counts = np.searchsorted(self.edges, end) - first
        row = np.repeat(np.arange(len(start)), counts)
        cell = first[row] + np.arange(len(row)) - (np.cumsum(counts) - counts)[row]
        overlap = np.minimum(end[row], self.edges[cell + 1]) - np.maximum(
            start[row], self.edges[cell]
        )
        return row, cell, overlap


def choose_grid(
    files: Sequence[tuple[Notes, list[Intervals]]],
    series: int,
    zone: zones.Zone | None,
    options: ReadOptions,
) -> Grid:
    """The finest grid that invents no detail. `series` counts meters × quantities."""
    parts = [part for _, parts in files for part in parts]
    extents = np.array([_extent(part) for part in parts])
    first, last = int(extents[:, 0].min()), int(extents[:, 1].max())
    if last - first > options.max_silent_years * 365.25 * DAY:
        _check_silence(files, first, last, zone, options.max_silent_years)
    steps = sorted({step for part in parts if part.regular for step in part.steps})
    wanted = max(step for part in parts for step in part.steps)
    step = math.lcm(*steps, wanted) if DAY % math.lcm(*steps, wanted) == 0 else wanted
    if options.isolate_meters:
        step, parts = _most_meters_step(parts)
    for notes, own in files:
        own_steps = sorted({one for part in own for one in part.steps})
        notes.inferred["input_step"] = ", ".join(map(step_text, own_steps))
        if options.isolate_meters and own_steps != [step]:
            notes.warn(
                f"readings at other steps are averaged, or spread evenly, to {step_text(step)}"
            )
        elif any(one < step for part in own if part.regular for one in part.steps):
            notes.warn(
                f"steps of {' and '.join(map(step_text, sorted({*steps, wanted})))} occur, so all "
                f"readings are averaged to {step_text(step)}; --read_from and --read_until can "
                "pick a finer stretch"
            )
    origin = _origin(parts, first, step, zone)
    length = (last - origin) // step + 2
    rows = sum(len(part) for _, own in files for part in own)
    values = sum(len(part) * len(part.quantities) for _, own in files for part in own)
    # The default guards against emptiness. What has been read is in memory already.
    most = options.max_cells
    too_large = length * series > (max(most, 2 * values) if most == ReadOptions.max_cells else most)
    if too_large or length > max(_NEVER_TOO_SPARSE, options.max_sparsity * rows):
        raise MeteraxError(
            f"The readings run from {stamp(first, zone)} to {stamp(last, zone)} in steps of "
            f"{step_text(step)}, so {rows:,} rows would take {length * series:,} values. If a "
            "stamp is wrong, give --read_from or --read_until; otherwise raise "
            f"--max_{'cells' if too_large else 'sparsity'}."
        )
    return Grid(origin, step, length, zone)


def _most_meters_step(parts: list[Intervals]) -> tuple[int, list[Intervals]]:
    """The step that most meters keep, and the parts that keep it in the commonest phase."""
    kinds = [
        (max(x.steps), int(x.start[0]) % min(max(x.steps), 12 * HOUR) * x.regular) for x in parts
    ]
    votes: Counter[tuple[int, int]] = Counter()
    for kind, part in zip(kinds, parts, strict=True):
        votes[kind] += 1 + int(np.count_nonzero(np.diff(part.meter)))
    best = max(sorted(votes), key=votes.__getitem__)
    return best[0], [part for kind, part in zip(kinds, parts, strict=True) if kind == best]


def _extent(part: Intervals) -> tuple[int, int]:
    start = part.start
    return int(start.min()), int((start + part.span).max())


def _origin(parts: list[Intervals], first: int, step: int, zone: zones.Zone | None) -> int:
    """An edge at or before `first`, in phase with the readings of that step, or with midnight."""
    anchor = stamp(first, zone).tz_localize(None).normalize()
    phase = int(
        clock.localize(pd.DatetimeIndex([anchor]), stamp(first, zone)).as_unit("us").asi8[0]
    )
    fitting = [part for part in parts if part.regular and step in part.steps]
    if fitting:
        part = max(fitting, key=len)
        starts = part.start[np.broadcast_to(part.span == step, len(part.start))]
        phase = int(starts[len(starts) // 2]) if len(starts) else phase
    if zone is None or step % DAY:
        return first - (first - phase) % step
    wall_first, wall_phase = zones.to_wall(np.array([first, phase]), zone)
    return int(zones.to_utc(np.array([wall_first - (wall_first - wall_phase) % step]), zone)[0])


def _check_silence(
    files: Sequence[tuple[Notes, list[Intervals]]],
    first: int,
    last: int,
    zone: zones.Zone | None,
    years: float,
) -> None:
    """One wrong stamp, such as 1970, would stretch the grid over decades of nothing."""
    counts = np.zeros((last - first) // DAY + 1, np.int64)
    for part in (part for _, parts in files for part in parts):
        counts += np.bincount((part.start - first) // DAY, minlength=len(counts))
    days = np.flatnonzero(counts)
    silences = np.diff(days, prepend=0)
    if silences.max() <= years * 365.25:
        return
    resumes = days[silences.argmax()]
    early = counts[:resumes].sum() <= counts[resumes:].sum()
    pick = min if early else max
    time, notes = pick(
        (
            (int(pick(part.start.min(), part.start.max())), notes)
            for notes, parts in files
            for part in parts
        ),
        key=lambda pair: pair[0],
    )
    edge = resumes - 1 if early else resumes - silences.max() + 3
    raise notes.error(
        f"the stamp {stamp(time, zone)} lies {silences.max() / 365.25:.0f} years from the other "
        f"readings. Leave it out with --read_{'from' if early else 'until'}="
        f"{stamp(first + edge * DAY, zone):%Y-%m-%d}, or raise --max_silent_years."
    )
