"""From the recordings of all files to one Readings."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from meterax.common.data import clock
from meterax.common.data.readings import LOAD, Readings
from meterax.common.readers.notes import Notes, counted, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import EXPORT, HOUR, Measure, Recording, Samples, stamp
from meterax.common.readers.timeline import duplicates, naming, registers, spacing, totals, zones
from meterax.common.readers.timeline.grid import choose_grid
from meterax.common.readers.timeline.intervals import Context, Intervals, to_intervals
from meterax.common.readers.timeline.merging import Canvas, key_of

_IMPOSSIBLE_NAMED = 5


def assemble(recordings: Sequence[Recording], options: ReadOptions) -> Readings:
    """Uses up the recordings' samples, so that a large file is not held twice."""
    first = recordings[0].notes
    zone = zones.common_zone(recordings, options)
    some_end = not options.isolate_meters and any(one.ends for one in recordings)
    for one in recordings:
        _settle_clock(one, zone, some_end, options)
        if len(recordings) > 1:
            one.pack()
    recordings = [one for one in recordings if one.samples]
    naming.name_meters(recordings, options)
    registers.join_files(recordings)
    keys = dict.fromkeys(key_of(q) for one in recordings for s in one.samples for q in s.quantities)
    files = [(one, parts) for one, parts in _intervals(recordings, zone, options) if parts]
    if not files:
        cropped = options.read_from or options.read_until
        raise first.error(
            "no reading lies between --read_from and --read_until. Widen them."
            if cropped
            else "there are too few readings to make one interval. Export a longer period."
        )
    names = dict.fromkeys(name for one, _ in files for name in one.meters)
    # The order of rows and of files is chance, but that of one table's columns is the user's.
    how = recordings[0].notes.inferred
    columns = len(files) == 1 and how.get("layout") == "wide" and "orientation" not in how
    meters = pd.Index(list(names) if columns else sorted(names))
    others = [name for covariate, name in keys if not covariate and name not in (LOAD, EXPORT)]
    channels = [LOAD, *[EXPORT] * ((False, EXPORT) in keys), *others]
    covariates = [name for covariate, name in keys if covariate]
    series = len(meters) * (len(channels) + len(covariates))
    grid = choose_grid([(one.notes, parts) for one, parts in files], series, zone, options)

    kw = np.full((len(meters), grid.length, len(channels)), np.nan, np.float32)
    layers = {(False, name): kw[:, :, i] for i, name in enumerate(channels)}
    layers |= {(True, name): np.full(kw.shape[:2], np.nan, np.float32) for name in covariates}
    screened = not options.keep_spikes
    canvas = Canvas(grid, list(meters), layers, options.duplicates, screened)
    for one, parts in files:
        canvas.paint(parts, meters.get_indexer(one.meters), one.notes)
        pa.default_memory_pool().release_unused()
    for channel in channels if screened else ():
        canvas.screen(layers[False, channel], np.arange(len(meters)), 0)
    _warn_of_impossible(canvas, [one for one, _ in files])

    filled = np.logical_or.reduce([~np.isnan(x).all(axis=0) for x in layers.values()])
    filled[[cell for _, cell, _ in canvas.impossible]] = True  # A gap, even at an end.
    used = np.flatnonzero(filled)
    if not len(used):
        raise first.error("every value is missing. Check the export, or give --load_columns.")
    span = slice(used[0], used[-1] + 1)
    del canvas  # So that each array is freed as soon as it is cut.
    layers = {key: layers[key] for key in layers if key[0]}
    kw = np.ascontiguousarray(kw[:, span])
    readings = Readings(
        kw=kw,
        meters=tuple(meters),
        start=stamp(grid.edges[used[0]], zone),
        step=pd.Timedelta(microseconds=grid.step),
        channels=tuple(channels),
        covariates={
            name: np.ascontiguousarray(layers.pop((True, name))[:, span]) for name in covariates
        },
    )
    if (False, LOAD) not in keys and not others:
        first.warn("there is only export, so the load is missing; --load_columns overrules")
    if zone is None:
        _warn_of_skipped_hour(grid.edges[used], grid.step, first)
    return readings


def _settle_clock(
    one: Recording, zone: zones.Zone | None, some_end: bool, options: ReadOptions
) -> None:
    """Puts the samples in UTC if there is a zone, and crops them."""
    if one.ends is None:
        one.ends = some_end
        if not some_end:
            one.notes.warn(
                "the first stamp is one step past midnight, but stamps are read as the starts of "
                "intervals; give --stamps=end if they are ends"
            )
    one.notes.inferred["stamps"] = "end" if one.ends else "start"
    one.notes.inferred["timezone"] = str(zone or "none: a plain clock with 24-hour days")
    samples = [part for part in one.samples if len(part)]
    if zone and not one.in_utc:
        own = one.zone or zone
        localize = partial(
            zones.localize, zone=own, ends=one.ends, options=options, notes=one.notes
        )
        if options.isolate_meters and len(one.meters) > 1:
            samples = [Samples.joined([*map(localize, part.by_meter())]) for part in samples]
        else:
            samples = [*map(localize, samples)]
    samples = [_crop(part, one.ends, zone, options, one.notes) for part in samples]
    one.samples = [part for part in samples if len(part)]


def _crop(
    part: Samples, ends: bool, zone: zones.Zone | None, options: ReadOptions, notes: Notes
) -> Samples:
    for limit, is_outside in ((options.read_from, np.less), (options.read_until, np.greater_equal)):
        if limit:
            edge = pd.DatetimeIndex([clock.parse_stamp(limit, stamp(0, zone))]).as_unit("us").asi8
            if (outside := is_outside(part.time - ends, edge[0])).any():
                notes.drop(f"{counted(outside.sum(), 'row')} beyond {limit}")
                part = part.take(~outside)
    return dataclasses.replace(part, day=None)


def _intervals(
    recordings: Sequence[Recording], zone: zones.Zone | None, options: ReadOptions
) -> list[tuple[Recording, list[Intervals]]]:
    """The largest samples go first, and lend their step to any that are too short to show one."""
    results: list[list[Intervals]] = [[] for _ in recordings]
    queue = [(i, samples) for i, one in enumerate(recordings) for samples in one.samples]
    queue.sort(key=lambda entry: len(entry[1]))
    step = 0
    while queue:
        i, samples = queue.pop()
        one = recordings[i]
        one.samples = []
        parts, done = duplicates.ordered_parts(dataclasses.replace(samples)), len(results[i])
        for part in _isolated(parts, options) if options.isolate_meters else parts:
            part = totals.without_totals(part, bool(one.ends), one.notes)
            if not len(part):
                continue
            part = duplicates.without_duplicates(
                part, one.meters, zone, options.duplicates, one.notes
            )
            results[i] += to_intervals(
                part, Context(zone, bool(one.ends), step, options, one.notes)
            )
            if results[i] and not options.isolate_meters:
                step = step or min(results[i][0].steps)
        for made in results[i][done:] if queue else ():
            made.pack()
    return list(zip(recordings, results, strict=True))


def _isolated(parts: Iterator[Samples], options: ReadOptions) -> Iterator[Samples]:
    """Each meter by itself. For speed, those stay together that leave nothing to infer."""
    for part in parts:
        gaps = spacing.gaps_after(part.meter, part.time)
        usual, last = spacing.typical(gaps), np.append(np.diff(part.meter) != 0, True)
        plain = usual > 0 and usual == spacing.customary_step(usual) and usual < 23 * HOUR
        odd = ((gaps != usual) & ~last) | (part.time % max(usual, 1) != 0)
        odd |= np.logical_or.reduce([np.isnan(q.values) for q in part.quantities])
        odd |= part.span is not None and part.span != usual
        odd |= not plain or any(q.measure is Measure.TOTAL for q in part.quantities)
        counts = np.bincount(part.meter)
        alone = ((np.bincount(part.meter, odd) > 0) | (counts < 4))[part.meter]
        if not alone.all():
            yield part.take(~alone)
        # The length of a meter's only row could be told only from the others'.
        alone &= (counts > 1)[part.meter] | bool(options.input_step or part.span is not None)
        yield from part.take(alone).by_meter() if alone.any() else ()


def _warn_of_impossible(canvas: Canvas, recordings: list[Recording]) -> None:
    if not canvas.impossible:
        return
    shown = sorted(canvas.impossible, key=lambda found: -abs(found[2]))[:_IMPOSSIBLE_NAMED]
    listed = ", ".join(
        f"{kw:.7g} kW of {quoted(canvas.meters[row])} at "
        f"{stamp(canvas.grid.edges[cell], canvas.grid.zone)}"
        for row, cell, kw in shown
    )
    more = len(canvas.impossible) - len(shown)
    holder = next(one for one in recordings if canvas.meters[shown[0][0]] in one.meters)
    holder.notes.warn(
        f"{counted(len(canvas.impossible), 'impossible reading')} (a sentinel, or a spike far "
        f"beyond the meter's past) became gaps: {listed}{f' and {more:,} more' * bool(more)}; "
        "--keep_spikes keeps them"
    )


def _warn_of_skipped_hour(wall: np.ndarray, step: int, notes: Notes) -> None:
    missing = wall[:-1][np.diff(wall) == step + HOUR] + step
    for time in map(stamp, missing[:1000]):
        if time.day_of_week == 6 and time.hour in (1, 2) and time.month in (3, 4, 9, 10):
            notes.warn(
                f"the hour from {time} is missing, as in a clock change; give --timezone if the "
                "stamps are local time"
            )
            return
