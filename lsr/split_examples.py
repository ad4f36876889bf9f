"""What a cascade learns from: measured splits, and the pinball loss of its quantiles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.data.windows import masked_mean
from meterax.common.training.draws import quick_uniform
from meterax.common.types import Params
from meterax.lsr.examples import LoadPairs
from meterax.lsr.networks.cascade import LEVELS, CascadeNet, Piece, above_base, surroundings
from meterax.lsr.splits import NEIGHBOURS, every_split


class MeasuredSplits(NamedTuple):
    """Arrays [splits, ...]. `moved` is what `CascadeNet.quantiles` estimates."""

    piece: Piece
    moved: jax.Array
    known: jax.Array


def draw_splits(key: jax.Array, pairs: LoadPairs, count: int) -> MeasuredSplits:
    """Of any factor that divides the pairs' own, and more often where a home is busy.

    The chance of an interval depends on coarse readings alone, so it biases no quantile.
    """
    windows, length, cells = pairs.fine.shape
    coarse = pairs.fine.mean(-1)
    around = surroundings(coarse)
    busy = jnp.abs(around[..., 1:4] - coarse[..., None]).sum(-1) / pairs.std[:, None]
    splits, chances = every_split(cells)
    draws = quick_uniform(key, (2, count))
    window, interval = jnp.divmod(_choose(pairs.known * (busy + 0.02) ** 0.5, draws[0]), length)
    row = _choose(jnp.asarray(chances), draws[1])
    edges, cut = jnp.asarray(splits.edges)[row], jnp.asarray(splits.cut)[row]

    # Beyond a window the load is steady, as in a filled gap. The level keeps the sum precise.
    level = coarse.mean(1, keepdims=True)
    before, after = (jnp.repeat(x, NEIGHBOURS * cells, 1) for x in (coarse[:, :1], coarse[:, -1:]))
    padded = jnp.concatenate([before, pairs.fine.reshape(windows, -1), after], 1) - level
    running = jnp.cumulative_sum(padded, axis=1, include_initial=True)
    ends = (interval[:, None] + NEIGHBOURS) * cells + jnp.concatenate([edges, cut[:, None]], 1)
    energy, widths = running[window[:, None], ends], jnp.diff(edges)
    kw = jnp.diff(energy[:, :-1]) / widths
    share = (cut - edges[:, NEIGHBOURS]) / widths[:, NEIGHBOURS]
    first = (energy[:, -1] - energy[:, NEIGHBOURS]) / widths[:, NEIGHBOURS]
    at = window, interval
    piece = Piece(kw + level[window], widths / cells, share, around[at], pairs.days[at])
    return MeasuredSplits(piece, 2 * (first - share * kw[:, NEIGHBOURS]), pairs.known[at])


def split_loss(network: CascadeNet, variables: Params, splits: MeasuredSplits) -> jax.Array:
    """The pinball loss, in units of what can move."""
    quantiles = jnp.asarray(network.apply(variables, splits.piece, method="quantiles"))
    scale = network.unit(splits.piece) + 0.2 * above_base(splits.piece) + 0.01 * network.std
    miss = (splits.moved[:, None] - quantiles) / scale[:, None]
    losses = jnp.maximum(LEVELS[None] * miss, (LEVELS[None] - 1) * miss)
    return 10 * masked_mean(losses.mean(1), splits.known)


def _choose(weights: jax.Array, draws: jax.Array) -> jax.Array:
    ends = jnp.cumsum(weights.ravel())
    return jnp.minimum(jnp.searchsorted(ends, draws * ends[-1], "right"), weights.size - 1)
