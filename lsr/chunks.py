"""Applies an estimate of fine load to series of any length, a bounded piece at a time.

Time is cut at the edges of both grids. Each piece gets a value, the pieces of a coarse interval are
made to keep its energy, and a fine interval is the mean of its pieces. Every chunk reads as much
context as can change its values, so where chunks end makes no difference.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import LOAD, Readings, area_means, edges_within
from meterax.common.data.windows import bucket
from meterax.common.errors import MeteraxError
from meterax.lsr.cells import Cells, check_finer
from meterax.lsr.levels import ceilings, keep_levels
from meterax.lsr.randomness import Place

CELLS_AT_ONCE, _DRAWS_AT_ONCE = 2**15, 32


class Estimate(NamedTuple):
    """A way to estimate fine load.

    Attributes:
        values: from kW [meters, reach + time + reach] and cells [time, cells] to kW
            [meters, time, cells].
        reach: the context that it needs on each side.
        factor: the equal cells that it gives; 0 if it takes any.
        keeps_levels: whether a switched load is held to its level, when the energy is kept.
    """

    values: Callable[[np.ndarray, Cells], np.ndarray]
    reach: int
    factor: int = 0
    keeps_levels: bool = False


class Ensemble(NamedTuple):
    """A way to draw fine load at random, in equal cells.

    Attributes:
        values: from kW [meters, reach + time + reach] and their place to kW
            [draws, meters, time, cells].
        reach: the context that it needs on each side.
        factor: the cells that it gives.
        draws: how many series it gives at once.
        keeps_levels: as in `Estimate`.
    """

    values: Callable[[np.ndarray, Place], np.ndarray]
    reach: int
    factor: int
    draws: int
    keeps_levels: bool = False

    def mean(self) -> "Ensemble":
        return self._replace(values=lambda *x: self.values(*x).mean(0, keepdims=True), draws=1)


def positions(stamps: pd.DatetimeIndex, start: pd.Timestamp, step: pd.Timedelta) -> np.ndarray:
    """In steps from `start`. Whole days follow the local calendar, and count as equally long."""
    if not step % clock.DAY:
        stamps, start = stamps.tz_localize(None), start.tz_localize(None)
    return np.asarray((stamps - start) / step)


def wall_days(grid: Readings, steps: np.ndarray) -> np.ndarray:
    """The wall clock so many steps after the start, in days from Monday 1 January 2001."""
    stamps = grid.start + pd.to_timedelta(steps * grid.step.total_seconds(), "s")
    return np.asarray((stamps.tz_localize(None) - pd.Timestamp("2001")) / clock.DAY, np.float32)


def fine_grid(coarse: Readings, step: pd.Timedelta) -> tuple[pd.Timestamp, int]:
    """The first fine interval's start, and how many there are.

    A step that does not divide the coarse one is counted from midnight, as `resample` does.
    """
    start = coarse.start
    if coarse.step % step:
        start = edges_within(coarse.between(0, 1), step)[0]
    if not (count := int(positions(coarse.edges[-1:], start, step)[0])):
        raise MeteraxError("The readings do not cover one whole interval of --to_step.")
    return start, count


def fine_chunks(
    estimate: Estimate | Ensemble,
    coarse: Readings,
    step: pd.Timedelta,
    keep_energy: bool,
    at_once: int = CELLS_AT_ONCE,
) -> Iterator[Readings]:
    """Pieces of the result, in the order of meters and then of time. Empty ones are left out.

    The draws of an ensemble are their channels.
    """
    check_finer(coarse.step, step)
    start, count = fine_grid(coarse, step)
    edges, reach = positions(coarse.edges, start, step), estimate.reach
    most = estimate.factor or int(np.max(np.ceil(edges[1:]) - np.floor(edges[:-1])))
    intervals = max(1, at_once // most)
    if isinstance(estimate, Ensemble):  # A cascade splits intervals in pairs.
        intervals = max(2, intervals // max(1, estimate.draws // _DRAWS_AT_ONCE))
    rows, length = _chunk_shape(coarse, reach, intervals)
    # One interval more than a chunk holds, for the fine interval that lies across its end.
    edges = np.append(edges, edges[-1] + np.arange(1, length + 1))
    on_clock = coarse.start.value // coarse.step.value - reach
    for row in range(0, len(coarse.meters), rows):
        meters, kw = coarse.meters[row : row + rows], coarse.load[row : row + rows]
        kw = np.pad(kw, ((0, rows - len(kw)), (reach, reach + length)), constant_values=np.nan)
        filled = fill_nearest(kw)
        if keeps_levels := keep_energy and estimate.keeps_levels:
            ceiling = np.stack([ceilings(series, coarse.step) for series in kw[:, reach:]])
            beside = np.pad(kw[:, reach:], ((0, 0), (1, 1)), constant_values=np.nan)
        for first in range(0, coarse.length, length):
            own = kw[:, first + reach : first + reach + length + 1]
            low, high = (min(max(0, math.ceil(edges[i])), count) for i in (first, first + length))
            if low == high or not np.isfinite(own[:, :-1]).any():
                continue
            cuts, cells = _cut(edges[first : first + length + 2], most, estimate.factor)
            context = filled[:, first : first + length + 1 + 2 * reach]
            if isinstance(estimate, Ensemble):
                days = wall_days(coarse, first - reach + 0.5 + np.arange(context.shape[1]))
                values = estimate.values(context, Place(meters, on_clock + first, days))
            else:
                values = estimate.values(context, cells)[None]
            if keeps_levels:
                stop = first + length + 1
                near = beside[:, first : stop + 2]
                values = keep_levels(values, near, ceiling[:, first:stop], cells)
            if keep_energy:
                values = with_energy_of(np.nan_to_num(own), values, cells.widths)
            values = np.where(np.isfinite(own)[..., None], values, np.nan)[:, : len(meters)]
            real = cells.widths > 0
            pieces = np.append(cuts[:, :-1][real], cuts[-1, -1])
            series = values[:, :, real].reshape(-1, len(pieces) - 1)
            fine = area_means(series, pieces, np.arange(low, high + 1.0))
            fine = np.moveaxis(fine.reshape(len(values), len(meters), -1), 0, -1)
            begins = (
                start + low * step if step % clock.DAY else clock.grid(start, step, low + 1)[-1]
            )
            yield Readings(fine, meters, begins, step, _channels(len(values)))


def _chunk_shape(coarse: Readings, reach: int, intervals: int) -> tuple[int, int]:
    """Meters and intervals, in powers of two, so that few shapes are ever compiled."""

    def rounded(count: int, most: int) -> int:
        """`count` rounded up, but no further than `most` rounded down."""
        limit = 1 << (max(1, most).bit_length() - 1)
        return bucket(min(count, limit), 1, limit)

    length = rounded(coarse.length, intervals)
    if length < coarse.length:
        return 1, length
    return rounded(len(coarse.meters), intervals // (length + 2 * reach)), length


def _channels(draws: int) -> tuple[str, ...]:
    return (LOAD,) if draws == 1 else tuple(map(str, range(draws)))


def join(
    chunks: Iterator[Readings], coarse: Readings, step: pd.Timedelta, draws: int = 1
) -> Readings:
    start, count = fine_grid(coarse, step)
    kw = np.full((len(coarse.meters), count, draws), np.nan, np.float32)
    rows = pd.Index(coarse.meters)
    for chunk in chunks:
        row = rows.get_loc(chunk.meters[0])
        first = round(positions(chunk.edges[:1], start, step)[0])
        kw[row : row + len(chunk.meters), first : first + chunk.length] = chunk.kw
    return Readings(kw, coarse.meters, start, step, _channels(draws))


def load_frame(fine: Readings) -> pd.DataFrame:
    """`meter`, `time` and `kw`, without the gaps."""
    return fine.to_pandas().set_axis(["meter", "time", "kw"], axis=1).astype({"meter": "string"})


def _cut(edges: np.ndarray, most: int, factor: int) -> tuple[np.ndarray, Cells]:
    """The edges [time, most + 1] of each interval's pieces. Spare ones have no width."""
    starts, ends = edges[:-1, None], edges[1:, None]
    if factor:
        cuts = starts + (ends - starts) * np.arange(most + 1) / most
    else:
        cuts = np.clip(np.floor(starts) + np.arange(most + 1), starts, ends)
    shares = (cuts - starts) / (ends - starts)
    return cuts, Cells.between(shares[:, :-1], shares[:, 1:])


def with_energy_of(coarse: np.ndarray, fine: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The values nearest to `fine` [..., cells] whose mean, weighted by `widths`, is `coarse`.

    Where `coarse` is not negative, neither are they. The true values meet the same conditions
    unless the reading is noisy or the meter exports, so this cannot raise the squared error.
    """
    fine = fine.astype(float)
    widths, coarse = np.broadcast_to(widths, fine.shape), coarse[..., None]
    order = np.argsort(np.where(widths > 0, -fine, np.inf), -1)
    values, weights = (np.take_along_axis(x, order, -1) for x in (fine, widths))
    # What to take from each of the highest k values, if all the others end at zero.
    cuts = (np.cumsum(values * weights, -1) - coarse) / np.cumsum(weights, -1)
    clipped = np.maximum(fine - cuts.max(-1, keepdims=True), 0) * (coarse > 0)
    return np.where(coarse < 0, fine - cuts[..., -1:], clipped)


def fill_nearest(kw: np.ndarray) -> np.ndarray:
    """[meters, time] with each gap set to the nearest reading; zero for a meter without any.

    These give their neighbours a context, and are never output.
    """
    filled = np.zeros_like(kw)
    for row, series in zip(filled, kw, strict=True):
        if len(known := np.flatnonzero(np.isfinite(series))):
            borders = np.concatenate([[0], (known[1:] + known[:-1]) // 2 + 1, [len(series)]])
            row[:] = np.repeat(series[known], np.diff(borders))
    return filled
