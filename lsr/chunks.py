"""Applies an estimate of fine load to series of any length, a bounded piece at a time.

`with_context` and `refine` are pure, and do all the work for equal cells. `fine_chunks` calls them
for any step: time is cut at the edges of both grids, each piece gets a value, and a fine interval
is the mean of its pieces.

Where chunks end makes no difference. Each reads as much context as can change its values, and a
random draw is a hash of the meter, the interval and the draw's number, by SplitMix64 (Steele, Lea
and Flood 2014). JAX has no 64-bit integers by default, so the hash works on 32-bit halves.
"""

import dataclasses
import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import LOAD, Readings, area_means, edges_within
from meterax.common.data.windows import bucket
from meterax.common.errors import MeteraxError
from meterax.common.types import Array
from meterax.lsr.constraints import ceilings, fill_nearest, keep_levels, with_energy_of
from meterax.lsr.networks import Cells

Halves = tuple[Array, Array]
CELLS_AT_ONCE, _DRAWS_AT_ONCE = 2**15, 32
_MOST_FACTOR = 3600


class Place(NamedTuple):
    """Says whose readings some series hold, and when. That fixes a generative model's draws.

    Attributes:
        meters: [meters, 2], the data of each one's `sample_key`.
        first: [2], the halves of the first interval's number since 1970.
        days: [time], the middles of the intervals, in `wall_days`.
    """

    meters: Array
    first: Array
    days: Array

    @classmethod
    def of(cls, meters: Sequence[str], seed: int, first: int, days: np.ndarray) -> "Place":
        digests = np.array([_digest(meter, seed) for meter in meters])
        return cls(digests, np.array(_halves(first)), days)

    def without_margin(self, margin: int) -> "Place":
        first = jnp.stack(_add(tuple(self.first), _halves(margin)))
        return Place(self.meters, first, self.days[margin : len(self.days) - margin])


# So that an exported `predict` can be written to a file.
jax.export.register_namedtuple_serialization(Place, serialized_name="meterax.lsr.Place")


def sample_key(meter: str, seed: int = 0) -> jax.Array:
    """Returns the key with which `Upsampler.predict` draws that meter's first sample of a seed."""
    return jax.random.wrap_key_data(jnp.array(_digest(meter, seed)), impl="threefry2x32")


@dataclasses.dataclass(frozen=True)
class Draws:
    """Says which random series to make.

    Attributes:
        count: how many.
        stratified: spread them evenly at each choice. They are then no longer independent, and
            their mean and quantiles are steadier. The count must be a power of two.
    """

    count: int
    stratified: bool = False

    @jax.jit(static_argnums=(0, 2, 3))
    def uniforms(self, place: Place, length: int, choices: int) -> jax.Array:
        """Returns [count, meters, length, choices] between 0 and 1."""
        shape = self.count, len(place.meters), length, choices
        number, _, time, choice = jnp.indices(shape, jnp.uint32, sparse=True)
        meter = tuple(place.meters.T[:, None, :, None, None])
        state = _mix(_add(meter, _add(tuple(place.first), (0, time))))
        state = _mix(_add(state, (0, choice)))
        if self.stratified:
            stride = (_mix(state)[1] | 1) << (33 - self.count.bit_length())
            bits = state[0] + number * stride
        else:
            bits = _mix(_add(state, (0, number)))[0]
        return (bits >> 8).astype(jnp.float32) / 2**24


class Estimate(NamedTuple):
    """Describes a way to estimate fine load, or to draw it at random.

    Attributes:
        values: turns kW [meters, reach + time + reach], cells [time, cells] and their `Place` into
            kW [draws, meters, time, cells].
        reach: the context that it needs on each side.
        factor: the equal cells that it gives; 0 if it takes any.
        keeps_levels: whether a switched load is held to its level, when the energy is kept.
        draws: how many series it gives at once.
        seed: fixes them.
    """

    values: Callable[[Array, Cells, Place], Array]
    reach: int
    factor: int = 0
    keeps_levels: bool = False
    draws: int = 1
    seed: int = 0

    def mean(self) -> "Estimate":
        return self._replace(values=lambda *x: self.values(*x).mean(0, keepdims=True), draws=1)


class Context(NamedTuple):
    """Holds what `refine` reads of some coarse intervals.

    Attributes:
        filled: [meters, reach + time + reach], the readings with their gaps filled.
        kw: [meters, 1 + time + 1], the readings with NaN in the gaps.
        ceiling: [meters, time], the most kW within each interval, if levels are kept.
    """

    filled: Array
    kw: Array
    ceiling: Array | None

    def between(self, first: int, stop: int) -> "Context":
        after = self.kw.shape[1] - 2 - stop
        return jax.tree.map(lambda x: x[:, first : x.shape[1] - after], self)


@jax.jit(static_argnums=(1, 2, 3))
def with_context(kw: Array, reach: int, step: pd.Timedelta, keeps_levels: bool) -> Context:
    """Prepares whole series [meters, time] of readings that are `step` apart."""

    def padded(margin: int) -> jax.Array:
        return jnp.pad(kw, ((0, 0), (margin, margin)), constant_values=jnp.nan)

    ceiling = jax.vmap(lambda x: ceilings(x, clock.DAY // step))(kw) if keeps_levels else None
    return Context(fill_nearest(padded(reach)), padded(1), ceiling)


def refine(
    estimate: Estimate, context: Context, cells: Cells, place: Place, keep_energy: bool
) -> jax.Array:
    """Returns kW [draws, meters, time, cells], with NaN where there is no reading."""
    return _constrain(estimate.values(context.filled, cells, place), context, cells, keep_energy)


@jax.jit(static_argnums=3)
def _constrain(values: Array, context: Context, cells: Cells, keep_energy: bool) -> jax.Array:
    own = context.kw[:, 1:-1]
    if context.ceiling is not None:
        values = keep_levels(values, context.kw, context.ceiling, cells)
    if keep_energy:
        values = with_energy_of(jnp.nan_to_num(own), values, cells.widths)
    return jnp.where(jnp.isfinite(own)[None, ..., None], values, jnp.nan)


def place_of(grid: Readings, meters: Sequence[str], seed: int, first: int, stop: int) -> Place:
    """Locates the intervals from index `first` to `stop`, which may lie beyond the grid."""
    number = grid.start.value // grid.step.value + first
    return Place.of(meters, seed, number, wall_days(grid, np.arange(first, stop) + 0.5))


def check_finer(from_step: pd.Timedelta, to_step: pd.Timedelta) -> None:
    coarse, fine = clock.format_step(from_step), clock.format_step(to_step)
    if to_step >= from_step:
        raise MeteraxError(f"{fine} is not finer than {coarse}. Give a shorter --to_step.")
    if from_step / to_step > _MOST_FACTOR:
        raise MeteraxError(
            f"{fine} is more than {_MOST_FACTOR} times finer than {coarse}. "
            "Give a longer --to_step."
        )


def positions(stamps: pd.DatetimeIndex, start: pd.Timestamp, step: pd.Timedelta) -> np.ndarray:
    """Counts steps from `start`. Whole days follow the local calendar, and are equally long."""
    if not step % clock.DAY:
        stamps, start = stamps.tz_localize(None), start.tz_localize(None)
    return np.asarray((stamps - start) / step)


def wall_days(grid: Readings, steps: np.ndarray) -> np.ndarray:
    """Reads the wall clock so many steps after the start, in days from Monday 1 January 2001."""
    stamps = grid.start + pd.to_timedelta(steps * grid.step.total_seconds(), "s")
    return np.asarray((stamps.tz_localize(None) - pd.Timestamp("2001")) / clock.DAY, np.float32)


def fine_grid(coarse: Readings, step: pd.Timedelta) -> tuple[pd.Timestamp, int]:
    """Returns the first fine interval's start, and how many there are.

    A step that does not divide the coarse one is counted from midnight, as `resample` does.
    """
    start = coarse.start
    if coarse.step % step:
        start = edges_within(coarse.between(0, 1), step)[0]
    if not (count := int(positions(coarse.edges[-1:], start, step)[0])):
        raise MeteraxError("The readings do not cover one whole interval of --to_step.")
    return start, count


def fine_chunks(
    estimate: Estimate,
    coarse: Readings,
    step: pd.Timedelta,
    keep_energy: bool,
    at_once: int = CELLS_AT_ONCE,
) -> Iterator[Readings]:
    """Yields pieces of the result, in the order of meters and then of time, and no empty ones.

    Each draw of the estimate is a channel.
    """
    check_finer(coarse.step, step)
    start, count = fine_grid(coarse, step)
    edges, reach = positions(coarse.edges, start, step), estimate.reach
    most = estimate.factor or int(np.max(np.ceil(edges[1:]) - np.floor(edges[:-1])))
    # A cascade splits intervals in pairs.
    intervals = max(2, at_once // most // max(1, estimate.draws // _DRAWS_AT_ONCE))
    rows, length = _chunk_shape(coarse, reach, intervals)
    # A chunk reads one interval more than it holds, for the fine interval across its end.
    spare = -coarse.length % length + 1
    edges = np.append(edges, edges[-1] + np.arange(1, spare + 1))
    keeps_levels = keep_energy and estimate.keeps_levels
    for row in range(0, len(coarse.meters), rows):
        meters, kw = coarse.meters[row : row + rows], coarse.load[row : row + rows]
        kw = np.pad(kw, ((0, rows - len(kw)), (0, spare)), constant_values=np.nan)
        context = jax.device_get(with_context(kw, reach, coarse.step, keeps_levels))
        names = meters + ("",) * (rows - len(meters))
        for first in range(0, coarse.length, length):
            stop = first + length + 1
            low, high = (min(max(0, math.ceil(edges[i])), count) for i in (first, stop - 1))
            if low == high or not np.isfinite(kw[:, first : stop - 1]).any():
                continue
            cuts, cells = _cut(edges[first : stop + 1], most, estimate.factor)
            place = place_of(coarse, names, estimate.seed, first - reach, stop + reach)
            values = refine(estimate, context.between(first, stop), cells, place, keep_energy)
            fine = _means_of_pieces(np.asarray(values)[:, : len(meters)], cuts, low, high)
            begins = (
                start + low * step if step % clock.DAY else clock.grid(start, step, low + 1)[-1]
            )
            yield Readings(fine, meters, begins, step, _channels(len(values)))


def _means_of_pieces(values: np.ndarray, cuts: np.ndarray, low: int, high: int) -> np.ndarray:
    """Averages [draws, meters, time, cells] to [meters, fine intervals `low` to `high`, draws]."""
    real = np.diff(cuts) > 0
    pieces = np.append(cuts[:, :-1][real], cuts[-1, -1])
    series = values[:, :, real].reshape(-1, len(pieces) - 1)
    fine = area_means(series, pieces, np.arange(low, high + 1.0))
    return np.moveaxis(fine.reshape(*values.shape[:2], -1), 0, -1)


def _chunk_shape(coarse: Readings, reach: int, intervals: int) -> tuple[int, int]:
    """Chooses meters and intervals in powers of two, so that few shapes are ever compiled."""

    def rounded(count: int, most: int) -> int:
        """Rounds `count` up, but no further than `most` rounded down."""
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
    """Returns the columns `meter`, `time` and `kw`, without the gaps."""
    return fine.to_pandas().set_axis(["meter", "time", "kw"], axis=1).astype({"meter": "string"})


def _cut(edges: np.ndarray, most: int, factor: int) -> tuple[np.ndarray, Cells]:
    """Returns the edges [time, most + 1] of each interval's pieces. Spare ones have no width."""
    starts, ends = edges[:-1, None], edges[1:, None]
    if factor:
        cuts = starts + (ends - starts) * np.arange(most + 1) / most
    else:
        cuts = np.clip(np.floor(starts) + np.arange(most + 1), starts, ends)
    shares = (cuts - starts) / (ends - starts)
    return cuts, Cells.between(shares[:, :-1], shares[:, 1:])


def _digest(meter: str, seed: int) -> Halves:
    digest = hashlib.blake2b(f"{seed}:{meter}".encode(), digest_size=8).digest()
    return _halves(int.from_bytes(digest, "little"))


def _halves(number: int) -> Halves:
    high, low = divmod(number % 2**64, 2**32)
    return np.uint32(high), np.uint32(low)


def _mix(x: Halves) -> Halves:
    x = _add(x, _halves(0x9E3779B97F4A7C15))
    x = _multiply(_xor_shift(x, 30), _halves(0xBF58476D1CE4E5B9))
    x = _multiply(_xor_shift(x, 27), _halves(0x94D049BB133111EB))
    return _xor_shift(x, 31)


def _add(x: Halves, y: Halves) -> Halves:
    low = jnp.add(x[1], y[1])
    return jnp.add(x[0], y[0]) + (low < x[1]), low


def _xor_shift(x: Halves, bits: int) -> Halves:
    high, low = x
    return high ^ (high >> bits), low ^ (low >> bits | high << (32 - bits))


def _multiply(x: Halves, y: Halves) -> Halves:
    # The product of the low halves carries into the high one, which takes 16-bit parts to find.
    (a, b), (c, d) = divmod(x[1], 2**16), divmod(y[1], 2**16)
    middle = a * d + (b * d >> 16)
    carry = a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)
    return x[0] * y[1] + x[1] * y[0] + carry, x[1] * y[1]
