"""Holds an estimate of fine load to what the coarse readings show: their energy and their levels.

Networks learn from homes, where a steady reading may hide a burst. Readings that hold one level,
or return to it again and again, show a switched load such as a street light, which has none. So
the estimate is held under a ceiling: that level, with room for the meter's noise and for whatever
else the meter serves. In an ordinary home the room is wide, and the ceiling is seldom reached.

Every function here is pure and differentiable.
"""

import chex
import jax
import jax.numpy as jnp

from meterax.common.types import Array
from meterax.lsr.networks import Cells

# How closely readings must agree to show a level, as a share of it: in a row, and on any days.
_IN_A_ROW, _RECURRING = 0.15, 0.03
_RECURRING_DAYS, _FEWEST_READINGS = 14, 3
# The room above a level, in multiples of its own noise; and of the base load's usual change or
# of its range, whichever gives less.
_NOISE_ROOM, _CHANGE_ROOM, _RANGE_ROOM = 2, 16, 2


@jax.jit
def fill_nearest(kw: Array) -> jax.Array:
    """Sets each gap of kW [meters, time] to the nearest reading, or to zero if there is none."""
    chex.assert_rank(kw, 2)
    length, known = kw.shape[1], jnp.isfinite(kw)
    time = jnp.arange(length)[None]
    before = jax.lax.cummax(jnp.where(known, time, -length), 1)
    after = jax.lax.cummin(jnp.where(known, time, 2 * length), 1, reverse=True)
    nearest = jnp.where(time - before <= after - time, before, after)
    return jnp.take_along_axis(jnp.where(known, kw, 0), nearest, 1, mode="clip")


@jax.jit
def with_energy_of(coarse: Array, fine: Array, widths: Array) -> jax.Array:
    """Returns the values nearest to `fine` [..., cells] whose mean, by `widths`, is `coarse`.

    Where `coarse` is not negative, neither are they. The true values meet the same conditions
    unless the reading is noisy or the meter exports, so this cannot raise the squared error.
    """
    widths = jnp.broadcast_to(widths, fine.shape)
    coarse = jnp.broadcast_to(coarse, fine.shape[:-1])[..., None]
    order = jnp.argsort(jnp.where(widths > 0, -fine, jnp.inf), -1)
    values, weights = (jnp.take_along_axis(x, order, -1) for x in (fine, widths))
    # What to take from each of the highest k values, if all the others end at zero.
    cuts = (jnp.cumsum(values * weights, -1) - coarse) / jnp.cumsum(weights, -1)
    clipped = jnp.maximum(fine - cuts.max(-1, keepdims=True), 0) * (coarse > 0)
    return jnp.where(coarse < 0, fine - cuts[..., -1:], clipped)


@jax.jit
def keep_levels(fine: Array, kw: Array, ceiling: Array, cells: Cells) -> jax.Array:
    """Shrinks the detail of `fine` [draws, meters, time, cells] until it is under the ceiling.

    `kw` [meters, 1 + time + 1] are the readings, and `ceiling` is [meters, time]. A reading that
    lies between a level and a lower reading is one switch, at the moment that keeps its energy.
    """
    chex.assert_rank([fine, kw, ceiling], [4, 2, 2])
    known, limited = jnp.isfinite(kw), jnp.isfinite(ceiling)[None, ..., None]
    kw = jnp.where(known, kw, 0)[None, ..., None]
    ceiling = jnp.where(limited, ceiling[None, ..., None], 0)
    starts, widths = cells.starts[None, None], cells.widths[None, None]
    before, own, after = kw[:, :, :-2], kw[:, :, 1:-1], kw[:, :, 2:]
    fall, room = before - after, ceiling - jnp.maximum(before, after)

    between = (known[:, :-2] & known[:, 2:])[None, ..., None] & ((before - own) * (own - after) > 0)
    switches = between & limited & (room >= 0) & (room < _IN_A_ROW * jnp.abs(fall))
    moment = (own - after) / jnp.where(switches, fall, 1)
    early = ((moment - starts) / jnp.maximum(widths, 1e-12)).clip(0, 1)
    shape = jnp.where(switches, after + early * fall, own)

    detail = fine - (fine * widths).sum(-1, keepdims=True)
    headroom = jnp.maximum(ceiling - shape, 0)
    too_high = limited & (widths > 0) & (detail > headroom + 1e-12)
    share = jnp.where(too_high, headroom / jnp.where(too_high, detail, 1), 1)
    return shape + share.min(-1, keepdims=True) * detail


@jax.jit(static_argnums=1)
def ceilings(kw: Array, per_day: int) -> jax.Array:
    """Returns the most kW in each interval of a series [time]; infinite where it has no level."""
    chex.assert_rank(kw, 1)
    # At steps of over half an hour the windows grow, so that they hold enough readings.
    day = max(48, per_day)
    # A run is an hour and a half at the level, and the interval in which the load switches.
    run, length = day // 16 + 1, len(kw)
    kw = jnp.pad(kw, (0, run), constant_values=jnp.nan)

    def level(agreeing: int, among: int, tolerance: float) -> jax.Array:
        count = _window_counts(kw, among)
        top, lowest = _window_values(kw, among, jnp.stack([count - 1, count - agreeing]))
        noise = top - lowest
        return jnp.where(noise <= tolerance * jnp.abs(top), top + _NOISE_ROOM * noise, jnp.inf)

    def extremes(values: jax.Array) -> jax.Array:
        count = _window_counts(values, 2 * day + 1)
        return _window_values(values, 2 * day + 1, jnp.stack([0 * count, count - 1]))

    reach = (run - 1) // 2, run // 2
    in_runs = level(run - 1, run, _IN_A_ROW)
    held = jax.lax.reduce_window(in_runs, jnp.inf, jax.lax.min, (run,), (1,), [reach])
    recurring = level(_FEWEST_READINGS, _RECURRING_DAYS * day + 1, _RECURRING)

    # A reading beside a high one may hold part of a switch, and is not of the base load.
    padded = jnp.pad(kw, 1, constant_values=jnp.nan)
    highest = jnp.fmax(kw, jnp.fmax(padded[:-2], padded[2:]))
    base = jnp.where(2 * highest <= extremes(kw).sum(0), kw, jnp.nan)
    changes = jnp.abs(jnp.diff(base, prepend=jnp.nan))
    low, high = extremes(base)
    usual_change = _window_quantile(changes, 2 * day + 1, 0.75)
    room = jnp.fmin(_CHANGE_ROOM * usual_change, _RANGE_ROOM * (high - low))
    return (jnp.minimum(held, recurring) + jnp.nan_to_num(room))[:length]


def _window_edges(length: int, size: int) -> jax.Array:
    """Returns [2, time], the first index and the stop of the window around each step."""
    first = jnp.arange(length) - size // 2
    return jnp.stack([first, first + size]).clip(0, length)


def _window_counts(values: jax.Array, size: int) -> jax.Array:
    """Counts the values that are not NaN in the window around each step."""
    seen = jnp.cumulative_sum(~jnp.isnan(values), dtype=int, include_initial=True)
    first, stop = seen[_window_edges(len(values), size)]
    return stop - first


def _window_quantile(values: jax.Array, size: int, level: float) -> jax.Array:
    place = level * (_window_counts(values, size) - 1)
    ranks = jnp.stack([jnp.floor(place), jnp.ceil(place)]).astype(int)
    below, above = _window_values(values, size, ranks)
    return below + place % 1 * (above - below)


def _window_values(values: jax.Array, size: int, ranks: jax.Array) -> jax.Array:
    """Picks the values of `ranks` [n, time], counted from the lowest, in each step's window.

    NaN sorts last, and a negative rank gives NaN. Sorting each window would take time × size. This
    finds a value's place in the whole sorted series one bit at a time, as a wavelet matrix does.
    """
    time, order = jnp.arange(len(values)), jnp.argsort(values)

    def next_bit(carry: tuple[jax.Array, ...], bit: jax.Array) -> tuple[tuple, None]:
        places, edges, ranks, found = carry
        is_zero = (places >> bit) % 2 == 0
        zeros = jnp.cumulative_sum(is_zero, dtype=int, include_initial=True)

        def moved(index: jax.Array, among_zeros: jax.Array) -> jax.Array:
            """Follows an index as the places whose bit is zero move to the front."""
            return jnp.where(among_zeros, zeros[index], zeros[-1] + index - zeros[index])

        lower = zeros[edges[1]] - zeros[edges[0]]
        is_lower = ranks < lower
        places = places.at[moved(time, is_zero)].set(places)
        ranks = jnp.where(is_lower, ranks, ranks - lower)
        return (places, moved(edges, is_lower[None]), ranks, 2 * found + ~is_lower), None

    edges = _window_edges(len(values), size)[:, None].repeat(len(ranks), 1)
    start = time.at[order].set(time), edges, ranks, jnp.zeros_like(ranks)
    found = jax.lax.scan(next_bit, start, jnp.arange(len(values).bit_length()), reverse=True)[0][3]
    return jnp.where(ranks < 0, jnp.nan, values[order[found]])
