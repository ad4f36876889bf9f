"""From the measured series of a table to its recording: the meters, the stamps and the zone."""

import dataclasses
from collections import defaultdict

import numpy as np

from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import (
    DAY,
    UNNAMED,
    Measure,
    Quantity,
    Recording,
    Samples,
)
from meterax.common.readers.tables import (
    strays,
)
from meterax.common.readers.tables.series import Series
from meterax.common.readers.tables.time_columns import TimeColumns
from meterax.common.readers.tables.times import (
    Times,
    ends_by_header,
    infer_ends,
    named_zone,
)
from meterax.common.readers.timeline.totals import without_totals

_OFFSETS_KEPT = 400


def to_recording(
    table: Table,
    found: TimeColumns,
    times: Times,
    meters: list[str],
    samples: list[Samples],
    options: ReadOptions,
    notes: Notes,
) -> Recording:
    shared = bool(options.isolate_meters) and len(meters) > 1
    if shared:
        refuse_guesses(notes)
    ends = times.ends if options.stamps is None else options.stamps == "end"
    ends = False if times.shifted else ends
    by_rows = ends is None and times.has_24
    ends = True if by_rows and not shared else ends
    # Typed tables, and the CSV files that we write, always stamp the start.
    own = table.typed or (
        {"meter", "time"} <= set(table.names) and {"kw", "load_kw"} & set(table.names)
    )
    totals = all(q.measure is Measure.TOTAL for q in samples[0].quantities[:1])
    if ends is None and (own or totals or found.slots) and not by_rows:
        ends = False
    elif ends is None and shared:
        ends = ends_by_header(table, found)
        if not ends and (by_rows or infer_ends(table, found, times.time)[0] is not False):
            notes.warn(
                "the stamps look like ends of intervals, but one meter's rows may not decide that "
                "for another, so they are read as starts; give --stamps=end if they are ends"
            )
    elif ends is None:
        time = _without_totals(samples[0], times.time)
        ends, reason = infer_ends(table, found, time)
        if ends:
            notes.warn(f"stamps are read as the ends of intervals, {reason}; --stamps overrules")
    offsets = set()
    if times.offset is not None:
        rows = np.linspace(0, len(times.time) - 1, _OFFSETS_KEPT).astype(int)
        rows = np.append(rows, np.flatnonzero(np.diff(times.offset))[:_OFFSETS_KEPT])
        utc = times.time[rows] - times.offset[rows]
        offsets = set(zip(utc.tolist(), times.offset[rows].tolist(), strict=True))
    in_utc = times.offset is not None or times.zone is not None
    zone = times.zone if in_utc else named_zone(table, found)
    return Recording(notes, meters, samples, in_utc, zone, offsets, ends)


def refuse_guesses(notes: Notes) -> None:
    for what, flag in notes.guesses.items():
        raise notes.error(
            f"the rows of some meters would decide for all {what}, which --epsilon and "
            f"--isolate_meters forbid. Give {flag}; `meterax describe` shows what fits."
        )


def _without_totals(part: Samples, wall: np.ndarray) -> np.ndarray:
    """A day's total, stamped 00:00, would hide that the other stamps are ends."""
    if len(part) != len(wall) or wall.min() % DAY or wall.max() % DAY:
        return wall
    part = dataclasses.replace(part, time=wall).take(np.lexsort((wall, part.meter)))
    return without_totals(part, False, Notes("")).time


def gather(quantities: dict[Series, Quantity], covariates: dict[str, np.ndarray]) -> list[Samples]:
    """Series of the same rows become one `Samples`. Covariates ride with the first."""
    groups = defaultdict(list)
    for series in quantities:
        groups[id(series.rows)].append(series)
    samples: list[Samples] = []
    for group in groups.values():
        held = [quantities[series] for series in group]
        for name, cells in covariates.items() if not samples else ():
            held.append(Quantity(name, Measure.COVARIATE, cells[group[0].selection]))
        samples.append(dataclasses.replace(group[0].rows, quantities=tuple(held)))
    return samples


def without_strangers(
    samples: list[Samples], meters: list[str], sums: bool, options: ReadOptions, notes: Notes
) -> list[Samples]:
    """Takes the nameless out of `meters` and samples; those of gas; and with `sums`, a total."""
    if len(meters) == 1:
        return samples
    gone = np.array(meters, object) == UNNAMED
    for part in samples if gone.any() else ():
        if (nameless := gone[part.meter]).any():
            line = part.line[int(nameless.argmax())]
            notes.warn(f"skipped {counted(nameless.sum(), 'row')} with no meter, from line {line}")
    if sums and not options.isolate_meters:
        gone |= strays.total_of_meters(samples[0], meters, notes)
    if "register_column" in notes.inferred:
        gone |= sum(np.bincount(part.meter, minlength=len(meters)) for part in samples) == 0
    if not gone.any():
        return samples
    meters[:] = [name for name, out in zip(meters, gone, strict=True) if not out]
    renumbered = (np.cumsum(~gone) - 1).astype(np.int32)
    kept = (part.take(~gone[part.meter]) for part in samples)
    return [dataclasses.replace(part, meter=renumbered[part.meter]) for part in kept]
