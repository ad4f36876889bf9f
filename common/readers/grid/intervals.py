"""Turns sorted rows into intervals of mean power. The spacing of rows tells how long they last."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from meterax.common.readers.grid.rows import Zone, to_utc, to_wall
from meterax.common.readers.options import Notes, ReadOptions, counted
from meterax.common.readers.samples import (
    DAY,
    HOUR,
    LONGEST_INTERVAL,
    MINUTE,
    SECOND,
    Measure,
    Packable,
    Quantity,
    Recording,
    Samples,
    microseconds,
    most_common,
    step_text,
)

# In typical gaps: how long a sample holds, and how long a register logged on change may rest.
_SAMPLE_GAPS_BRIDGED = 10
_REGISTER_GAPS_BRIDGED = 24
_FEWEST_PADDED_ROWS = 8

_CUSTOMARY_STEPS = np.array(
    [SECOND // n for n in (1000, 100, 50, 20, 10, 5, 2)]
    + [n * unit for unit in (SECOND, MINUTE) for n in (1, 2, 3, 5, 6, 10, 15, 20, 30)]
    + [n * HOUR for n in (1, 2, 3, 4, 6, 12, 24)]
)
# So many equal gaps in a row mean another step, and not every other row missing by chance.
# Fewer will do at either end of a meter's rows, where chance has just one try.
_GAPS_FOR_NEW_STEP = 24
_JITTER = 0.05

_LONGEST_DROPOUT = 500


@dataclasses.dataclass(frozen=True)
class Intervals(Packable):
    """Holds mean values over intervals that are sorted by meter and time, and do not overlap.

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
    """Holds what is known of a part's file. `fallback_step` serves meters with a single row."""

    zone: Zone | None
    ends: bool
    fallback_step: int
    options: ReadOptions
    notes: Notes


def to_intervals(part: Samples, context: Context) -> Iterator[Intervals]:
    """Gives sorted samples their lengths, and turns energy and running totals into power."""
    zone = context.zone
    typical = median_gap(gaps_after(part.meter[:100_000], part.time[:100_000]))
    if typical > LONGEST_INTERVAL and not context.options.input_step and part.span is None:
        raise context.notes.error(
            f"the readings are about {typical // DAY} days apart. Export hourly or daily data, "
            "or check --date_order."
        )
    # Days are evenly spaced only on the wall clock.
    on_wall = zone if typical >= 23 * HOUR else None
    if on_wall:
        part = dataclasses.replace(part, time=to_wall(part.time, on_wall), span=None)
    totals = [q for q in part.quantities if q.measure is Measure.TOTAL]
    others = tuple(q for q in part.quantities if q.measure is not Measure.TOTAL)
    if totals:
        for rows, step, regular in _register_rows(part, tuple(totals), context):
            yield _make_intervals(rows, rows.span, {step}, regular, 1.0, on_wall)
    if others:
        part = dataclasses.replace(part, quantities=others)
        if part.span is not None and not context.options.input_step:
            yield _with_stated_spans(part, context)
        else:
            for piece in _without_padding(part):
                yield from _with_inferred_spans(piece, context, on_wall)


def _without_padding(part: Samples) -> list[Samples]:
    """Drops regular blanks, so that hourly readings in 15-minute rows last an hour."""
    pieces, rest = [], []
    for quantity in part.quantities:
        filled = ~np.isnan(quantity.values)
        if (
            quantity.measure is not Measure.COVARIATE
            and _FEWEST_PADDED_ROWS <= filled.sum() < 0.6 * len(part)
        ):
            gaps = gaps_after(part.meter[filled], part.time[filled])
            gaps, usual = gaps[gaps > 0], median_gap(gaps_after(part.meter, part.time))
            if len(gaps) and gaps.min() >= 2 * usual and (gaps == gaps.min()).mean() > 0.9:
                pieces.append(dataclasses.replace(part, quantities=(quantity,)).take(filled))
                continue
        rest.append(quantity)
    return [*pieces, dataclasses.replace(part, quantities=tuple(rest))] if rest else pieces


def _with_stated_spans(part: Samples, context: Context) -> Intervals:
    """Uses the file's own lengths, cut where a clock change makes them overlap."""
    assert part.span is not None
    usual = most_common(part.span[part.span > 0]) if part.span.any() else context.fallback_step
    if not 0 < usual <= LONGEST_INTERVAL:
        raise context.notes.error("the intervals are not days or shorter. Export interval data.")
    span = np.where(part.span > 0, part.span, usual)
    gaps = gaps_after(part.meter, part.time)
    room = np.roll(gaps, 1) if context.ends else gaps
    span = np.where(room > 0, np.minimum(span, room), span)
    distinct, counts = np.unique(span, return_counts=True)
    steps = set(distinct[(counts >= 3) & (DAY % distinct == 0)].tolist()) or {usual}
    part = dataclasses.replace(part, time=part.time - span * context.ends)
    return _make_intervals(
        part, usual if set(distinct) == {usual} else span, steps, True, 1.0, None
    )


def _with_inferred_spans(
    part: Samples, context: Context, on_wall: Zone | None
) -> Iterator[Intervals]:
    """Gives each row the step of its neighbours. An irregular one lasts until the next."""
    # An end is a start when time runs backwards.
    part = _mirrored(part) if context.ends else part
    part, gaps, found = _measure_spacing(part, context, context.ends)
    usual, given = median_gap(gaps), _option_length(context.options.input_step)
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
        steps, room = set(np.unique(span).tolist()), gaps_after(rows.meter, rows.time)
        groups.append((rows, np.where(room > 0, np.minimum(span, room), span), steps, True))
    if found.irregular.any():
        gaps = gaps[found.irregular]
        usual = median_gap(gaps) or context.fallback_step or HOUR
        longest = _option_length(context.options.max_gap) or _SAMPLE_GAPS_BRIDGED * usual
        if part.quantities[0].measure is Measure.ENERGY and not context.options.max_gap:
            longest = 2 * usual - 1
        context.notes.inferred["max_gap"] = f"{step_text(longest)}, between irregular samples"
        span = np.where((gaps > 0) & (gaps <= longest), gaps, np.minimum(usual, longest))
        groups.append((part.take(found.irregular), span, {_grid_step(usual, context)}, False))
    for rows, spans, steps, regular in groups:
        if context.ends:
            rows, spans = _mirrored(rows), spans if isinstance(spans, int) else spans[::-1]
            rows = dataclasses.replace(rows, time=rows.time - spans)
        yield _make_intervals(rows, spans, steps, regular, 1.0 if regular else 0.5, on_wall)


def _register_rows(
    part: Samples, totals: tuple[Quantity, ...], context: Context
) -> Iterator[tuple[Samples, int, bool]]:
    """Yields the energy between register readings, its step, and whether that is regular."""
    part = dataclasses.replace(part, quantities=totals)
    part = part.take(part.filled())
    if not gaps_after(part.meter, part.time).any():
        return
    part, gaps, found = _measure_spacing(part, context, ends=False)
    usual, span = median_gap(gaps), np.broadcast_to(found.span, len(part))
    regular = not found.irregular.any()
    step = int(span.max()) if regular else _grid_step(usual, context)
    longest = span
    if given := _option_length(context.options.max_gap):
        longest = np.maximum(span * regular, given)
    elif not regular or ((gaps > span).sum() > max(3, len(part) / 10)):
        longest = np.full(
            len(part), max(min(_REGISTER_GAPS_BRIDGED * max(step, usual), DAY), 2 * step)
        )
    context.notes.inferred["max_gap"] = f"{step_text(longest.max())}, between register readings"
    for total in part.quantities:
        if len(rows := _register_differences(part, total, longest, context.notes)):
            yield rows, step, regular


def _measure_spacing(
    part: Samples, context: Context, ends: bool
) -> tuple[Samples, np.ndarray, "Spacing"]:
    """Rounds jitter away, and returns the rows, the gaps after them and their spacing."""
    gaps = gaps_after(part.meter, part.time)
    given = _option_length(context.options.input_step)
    if not gaps.any():
        if not (given := given or context.fallback_step):
            raise context.notes.error(
                "no meter has two readings, so their length is unknown. Give --input_step."
            )
    elif (time := _without_jitter(part.meter, part.time, gaps, ends)) is not part.time:
        if (time != part.time).any():
            context.notes.inferred["jitter"] = "stamps rounded to the step"
        part, gaps = dataclasses.replace(part, time=time), gaps_after(part.meter, time)
    return part, gaps, _find_spacing(part.meter, part.time, gaps, given)


def _make_intervals(
    rows: Samples,
    span: np.ndarray | int | None,
    steps: set[int],
    regular: bool,
    coverage: float,
    on_wall: Zone | None,
) -> Intervals:
    """Makes intervals in UTC of rows and their lengths, with energy as mean power."""
    assert span is not None
    start = rows.time
    if on_wall:
        start = to_utc(rows.time, on_wall)
        span = np.maximum(to_utc(rows.time + span, on_wall) - start, 1)
    per_hour = np.asarray(HOUR / span, np.float32)
    quantities = tuple(
        dataclasses.replace(q, measure=Measure.POWER, values=q.values * per_hour)
        if q.measure is Measure.ENERGY
        else q
        for q in rows.quantities
    )
    return Intervals(rows.meter, start, span, quantities, frozenset(steps), regular, coverage)


def _mirrored(part: Samples) -> Samples:
    """Lets time run backwards."""
    part = part.take(slice(None, None, -1))
    return dataclasses.replace(part, time=-part.time)


def _grid_step(usual: int, context: Context) -> int:
    return _option_length(context.options.input_step) or customary_step(usual)


def _option_length(step: str | None) -> int:
    return max(1, microseconds(step)) if step else 0


@dataclasses.dataclass(frozen=True)
class Spacing:
    """Gives each row's step, whether it is off that step, and whether its meter has none."""

    span: np.ndarray | int
    stray: np.ndarray
    irregular: np.ndarray


def gaps_after(meter: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Returns the time to the meter's next row, and 0 for its last."""
    gaps = np.zeros(len(time), np.int64)
    np.subtract(time[1:], time[:-1], out=gaps[:-1])
    gaps[:-1][meter[1:] != meter[:-1]] = 0
    return gaps


def median_gap(gaps: np.ndarray) -> int:
    """Returns the median of the positive gaps, or 0."""
    some = gaps[gaps > 0]
    some = some[:: 1 + len(some) // 100_000]
    return int(np.quantile(some, 0.5, method="lower")) if len(some) else 0


def customary_step(gap: int) -> int:
    """Returns the shortest usual step that is about as long as `gap`, or longer."""
    fitting = _CUSTOMARY_STEPS[gap * (1 - _JITTER) <= _CUSTOMARY_STEPS]
    return int(fitting[0]) if len(fitting) else round(gap / DAY) * DAY


def _without_jitter(
    meter: np.ndarray, time: np.ndarray, gaps: np.ndarray, ends: bool
) -> np.ndarray:
    """Rounds stamps that wander a little around a step, and ends such as 00:14:59."""
    step = customary_step(median_gap(gaps))
    error = (time + step // 2) % step - step // 2
    if error.min() == error.max() and not (ends and abs(error[0]) in (SECOND, MINUTE)):
        return time
    near = np.abs(error) <= step * (1 / 15 if ends else _JITTER)
    if near.mean() < 0.95:
        return time
    rounded = time - error * near
    return rounded if ((gaps_after(meter, rounded) > 0) == (gaps > 0)).all() else time


def _find_spacing(meter: np.ndarray, time: np.ndarray, gaps: np.ndarray, given: int) -> Spacing:
    """Runs of equal gaps set the step, until the next such run. `given` fixes it instead."""
    usual = given or _usual_gap(gaps[gaps > 0])
    starts = np.flatnonzero(np.append(True, gaps[1:] != gaps[:-1]))
    length, gap = np.diff(np.append(starts, len(gaps))), gaps[starts]
    rows = np.bincount(meter)
    sets_step = (gap == usual) & (length >= 3)
    if not given:
        share = length / rows[meter[starts]]
        outermost = (gaps[starts - 1] == 0) | (gaps[(starts + length) % len(gaps)] == 0)
        long = length >= np.where(outermost, _GAPS_FOR_NEW_STEP // 3, _GAPS_FOR_NEW_STEP)
        long |= (length >= 4) & (share >= 0.2)
        divides_a_day = (gap > 0) & (DAY % np.maximum(gap, 1) == 0)
        sets_step |= divides_a_day & long & ((gap <= HOUR) | (share > 0.5))
        sets_step |= (gap > 0) & (usual % np.maximum(gap, 1) == 0) & (length >= 3)
    none = np.zeros(len(time), bool)
    if (gap[sets_step] == usual).all() and not ((time - time[0]) % usual).any():
        return Spacing(usual, none, none)

    # Each row follows the last such run of its meter; failing that, the next; or the usual step.
    anchor = np.full(len(time), -1)
    if len(runs := starts[sets_step]):
        last = np.searchsorted(runs, np.arange(len(time)), side="right") - 1
        for run in (runs[np.minimum(last + 1, len(runs) - 1)], runs[np.maximum(last, 0)]):
            anchor = np.where(meter[run] == meter, run, anchor)
    span = np.where(anchor < 0, usual, gaps[anchor])
    origin = np.where(anchor < 0, most_common(time % usual), time[anchor])
    stray = (time - origin) % span != 0
    odd = np.bincount(meter, gaps % span != 0)
    irregular = (odd > rows / 10) & ((odd > 2) | (2 * odd >= rows))
    irregular |= np.bincount(meter, stray) > np.maximum(2, rows / 10)
    return Spacing(span, stray & ~irregular[meter], irregular[meter])


def _usual_gap(gaps: np.ndarray) -> int:
    """Returns the commonest gap, or a frequent one that divides it."""
    distinct, counts = np.unique(gaps[:: 1 + len(gaps) // 100_000], return_counts=True)
    fits = (distinct[counts.argmax()] % distinct == 0) & (counts >= counts.max() / 3)
    return int(distinct[fits][0])


def join_registers(recordings: Sequence[Recording]) -> None:
    """Moves the readings of one register into one recording, so no energy falls between files."""
    groups: dict[tuple, list[Recording]] = {}
    for one in recordings:
        quantities = [quantity for part in one.samples for quantity in part.quantities]
        if len(one.samples) == 1 and quantities[0].measure is Measure.TOTAL:
            layout = [(q.channel, q.register, q.measure) for q in quantities]
            groups.setdefault((*one.meters, *layout), []).append(one)
    for first, *others in (group for group in groups.values() if len(group) > 1):
        first.samples = [Samples.joined([one.samples.pop() for one in (first, *others)])]


def _register_differences(
    part: Samples, total: Quantity, longest: np.ndarray, notes: Notes
) -> Samples:
    """Returns the energy from each reading to the next, over gaps of up to `longest`."""
    rows = np.flatnonzero(~np.isnan(total.values))
    misread = _dropouts(part.meter[rows], total.values[rows])
    if misread.any():
        notes.warn(
            f"skipped {counted(misread.sum(), 'register reading')} out of line with the readings "
            f"on both sides, from line {part.line[rows[misread][0]]}"
        )
        rows = rows[~misread]
    same = np.diff(part.meter[rows]) == 0
    rise, span = np.diff(total.values[rows]), np.diff(part.time[rows])
    falls, silent = same & (rise < 0), same & (rise >= 0) & (span > longest[rows[:-1]])
    if falls.any():
        notes.warn(
            f"the register falls {counted(falls.sum(), 'time')}, from line "
            f"{part.line[rows[1:][falls][0]]}; those intervals are missing"
        )
    if rise[silent].any():
        notes.warn(
            f"{rise[silent].sum():,.6g} kWh fall in {counted(silent.sum(), 'gap')} of the register "
            f"longer than {step_text(longest.min())} and are left out; --max_gap bridges more"
        )
    keep = same & ~falls & ~silent
    energy = Quantity(total.channel, Measure.ENERGY, rise[keep].astype(np.float32), total.register)
    return dataclasses.replace(part.take(rows[:-1][keep]), quantities=(energy,), span=span[keep])


def _dropouts(meter: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Marks readings that dip or leap and then come back. After a true reset, none does."""
    misread = np.zeros(len(totals), bool)
    for low in np.flatnonzero((np.diff(totals) < 0) & (np.diff(meter) == 0)) + 1:
        if misread[low - 1]:
            continue
        ahead = totals[low : low + _LONGEST_DROPOUT][
            meter[low : low + _LONGEST_DROPOUT] == meter[low]
        ]
        before, fall = totals[low - 1], totals[low - 1] - totals[low]
        back = int(np.argmax(ahead >= before))
        earlier = totals[low - 2] if low > 1 and meter[low - 2] == meter[low] else np.inf
        if earlier <= totals[low] and back != 1:
            misread[low - 1] = True
        elif back and ahead[back] - ahead[back - 1] > 0.9 * fall:
            misread[low : low + back] = True
    return misread
