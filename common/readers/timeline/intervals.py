"""Sorted samples as intervals of mean power."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.packing import Packable
from meterax.common.readers.samples import (
    DAY,
    HOUR,
    Measure,
    Quantity,
    Samples,
    microseconds,
    most_common,
    step_text,
)
from meterax.common.readers.timeline import registers, spacing, zones

# In typical gaps: how long a sample holds, and how long a register logged on change may rest.
_SAMPLE_HOLDS = 10
_REGISTER_RESTS = 24
_PADDED = 8
_LONGEST_STEP = 7 * DAY


@dataclasses.dataclass(frozen=True)
class Intervals(Packable):
    """Mean values over intervals that are sorted by meter and time, and do not overlap.

    Attributes:
        steps: the steps that the source keeps, or for irregular rows the one that suits them.
        regular: whether the rows lie on a grid of their own.
        coverage: the share of a grid cell that must be known for it to have a value.
    """

    meter: np.ndarray
    start: np.ndarray
    span: np.ndarray | int
    quantities: tuple[Quantity, ...]
    steps: frozenset[int]
    regular: bool
    coverage: float


@dataclasses.dataclass(frozen=True)
class Context:
    """`fallback_step` serves a part with a single row for each meter."""

    zone: zones.Zone | None
    ends: bool
    fallback_step: int
    options: ReadOptions
    notes: Notes


def to_intervals(part: Samples, context: Context) -> Iterator[Intervals]:
    zone = context.zone
    typical = spacing.typical(spacing.gaps_after(part.meter[:100_000], part.time[:100_000]))
    if typical > _LONGEST_STEP + HOUR and not context.options.input_step and part.span is None:
        raise context.notes.error(
            f"the readings are about {typical // DAY} days apart. Export hourly or daily data, "
            "or check --date_order."
        )
    # Days are evenly spaced only on the wall clock.
    on_wall = zone if typical >= 23 * HOUR else None
    if on_wall:
        part = dataclasses.replace(part, time=zones.to_wall(part.time, on_wall), span=None)
    totals = [q for q in part.quantities if q.measure is Measure.TOTAL]
    others = tuple(q for q in part.quantities if q.measure is not Measure.TOTAL)
    if totals:
        for rows, step, regular in _register_rows(part, tuple(totals), context):
            yield _finish(rows, rows.span, {step}, regular, 1.0, on_wall)
    if others:
        part = dataclasses.replace(part, quantities=others)
        if part.span is not None and not context.options.input_step:
            yield _with_stated_spans(part, context)
        else:
            for piece in _without_padding(part):
                yield from _with_inferred_spans(piece, context, on_wall)


def _without_padding(part: Samples) -> list[Samples]:
    """Hourly readings in rows 15 minutes apart last an hour: the blanks between are no gaps."""
    pieces, rest = [], []
    for quantity in part.quantities:
        filled = ~np.isnan(quantity.values)
        if quantity.measure is not Measure.COVARIATE and _PADDED <= filled.sum() < 0.6 * len(part):
            gaps = spacing.gaps_after(part.meter[filled], part.time[filled])
            gaps, usual = gaps[gaps > 0], spacing.typical(spacing.gaps_after(part.meter, part.time))
            if len(gaps) and gaps.min() >= 2 * usual and (gaps == gaps.min()).mean() > 0.9:
                pieces.append(dataclasses.replace(part, quantities=(quantity,)).take(filled))
                continue
        rest.append(quantity)
    return pieces + [dataclasses.replace(part, quantities=tuple(rest))] * bool(rest)


def _with_stated_spans(part: Samples, context: Context) -> Intervals:
    """Around a clock change, a stated end may be an hour out, or lie before its start."""
    assert part.span is not None
    usual = most_common(part.span[part.span > 0]) if part.span.any() else context.fallback_step
    if not 0 < usual <= _LONGEST_STEP + HOUR:
        raise context.notes.error("the intervals are not days or shorter. Export interval data.")
    span = np.where(part.span > 0, part.span, usual)
    gaps = spacing.gaps_after(part.meter, part.time)
    room = np.roll(gaps, 1) if context.ends else gaps
    span = np.where(room > 0, np.minimum(span, room), span)
    distinct, counts = np.unique(span, return_counts=True)
    steps = set(distinct[(counts >= 3) & (DAY % distinct == 0)].tolist()) or {usual}
    part = dataclasses.replace(part, time=part.time - span * context.ends)
    return _finish(part, usual if set(distinct) == {usual} else span, steps, True, 1.0, None)


def _with_inferred_spans(
    part: Samples, context: Context, on_wall: zones.Zone | None
) -> Iterator[Intervals]:
    # An end is a start when time runs backwards.
    part = _mirrored(part) if context.ends else part
    part, gaps, found = _survey(part, context, context.ends)
    usual, given = spacing.typical(gaps), _given(context.options.input_step)
    if 0 < given < usual and part.quantities[0].measure is Measure.ENERGY:
        context.notes.warn(
            f"the rows are {step_text(usual)} apart, but --input_step makes each the energy of "
            f"{step_text(given)}, with gaps between"
        )
    if (lost := found.stray & part.filled()).any():
        context.notes.warn(
            f"skipped {counted(lost.sum(), 'row')} off the grid of the others, "
            f"from line {part.line[int(lost.argmax())]}"
        )
    groups = []
    if (keep := ~(found.stray | found.irregular)).all() and isinstance(found.span, int):
        groups.append((part, found.span, {found.span}, True))
    elif keep.any():
        rows, span = part.take(keep), np.broadcast_to(found.span, len(part))[keep]
        steps, room = set(np.unique(span).tolist()), spacing.gaps_after(rows.meter, rows.time)
        groups.append((rows, np.where(room > 0, np.minimum(span, room), span), steps, True))
    if found.irregular.any():
        gaps = gaps[found.irregular]
        usual = spacing.typical(gaps) or context.fallback_step or HOUR
        longest = _given(context.options.max_gap) or _SAMPLE_HOLDS * usual
        if part.quantities[0].measure is Measure.ENERGY and not context.options.max_gap:
            longest = 2 * usual - 1
        context.notes.inferred["max_gap"] = f"{step_text(longest)}, between irregular samples"
        span = np.where((gaps > 0) & (gaps <= longest), gaps, np.minimum(usual, longest))
        groups.append((part.take(found.irregular), span, {_grid_step(usual, context)}, False))
    for rows, spans, steps, regular in groups:
        if context.ends:
            rows, spans = _mirrored(rows), spans if isinstance(spans, int) else spans[::-1]
            rows = dataclasses.replace(rows, time=rows.time - spans)
        yield _finish(rows, spans, steps, regular, 1.0 if regular else 0.5, on_wall)


def _register_rows(
    part: Samples, totals: tuple[Quantity, ...], context: Context
) -> Iterator[tuple[Samples, int, bool]]:
    part = dataclasses.replace(part, quantities=totals)
    part = part.take(part.filled())
    if not spacing.gaps_after(part.meter, part.time).any():
        return
    part, gaps, found = _survey(part, context, ends=False)
    usual, span = spacing.typical(gaps), np.broadcast_to(found.span, len(part))
    regular = not found.irregular.any()
    step = int(span.max()) if regular else _grid_step(usual, context)
    longest = span
    if given := _given(context.options.max_gap):
        longest = np.maximum(span * regular, given)
    elif not regular or ((gaps > span).sum() > max(3, len(part) / 10)):
        longest = np.full(len(part), max(min(_REGISTER_RESTS * max(step, usual), DAY), 2 * step))
    context.notes.inferred["max_gap"] = f"{step_text(longest.max())}, between register readings"
    for total in part.quantities:
        if len(rows := registers.differences(part, total, longest, context.notes)):
            yield rows, step, regular


def _survey(
    part: Samples, context: Context, ends: bool
) -> tuple[Samples, np.ndarray, spacing.Spacing]:
    gaps = spacing.gaps_after(part.meter, part.time)
    given = _given(context.options.input_step)
    if not gaps.any():
        if not (given := given or context.fallback_step):
            raise context.notes.error(
                "no meter has two readings, so their length is unknown. Give --input_step."
            )
    elif (time := spacing.without_jitter(part.meter, part.time, gaps, ends)) is not part.time:
        if (time != part.time).any():
            context.notes.inferred["jitter"] = "stamps rounded to the step"
        part, gaps = dataclasses.replace(part, time=time), spacing.gaps_after(part.meter, time)
    return part, gaps, spacing.find_spacing(part.meter, part.time, gaps, given)


def _finish(
    rows: Samples,
    span: np.ndarray | int | None,
    steps: set[int],
    regular: bool,
    coverage: float,
    on_wall: zones.Zone | None,
) -> Intervals:
    assert span is not None
    start = rows.time
    if on_wall:
        start = zones.to_utc(rows.time, on_wall)
        span = np.maximum(zones.to_utc(rows.time + span, on_wall) - start, 1)
    per_hour = np.asarray(HOUR / span, np.float32)
    quantities = tuple(
        dataclasses.replace(q, measure=Measure.POWER, values=q.values * per_hour)
        if q.measure is Measure.ENERGY
        else q
        for q in rows.quantities
    )
    return Intervals(rows.meter, start, span, quantities, frozenset(steps), regular, coverage)


def _mirrored(part: Samples) -> Samples:
    part = part.take(slice(None, None, -1))
    return dataclasses.replace(part, time=-part.time)


def _grid_step(usual: int, context: Context) -> int:
    return _given(context.options.input_step) or spacing.customary_step(usual)


def _given(step: str | None) -> int:
    return max(1, microseconds(step)) if step else 0
