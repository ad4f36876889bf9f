"""Aggregators that stand up to faulty clients.

All but `clipped` see a whole cohort at once, and weigh its clients equally, since a faulty one
could claim any number of examples.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from meterax.common import hardware
from meterax.common.parallel import take, weighted_sum
from meterax.common.types import Params
from meterax.federated.aggregation import Aggregator, register_aggregator
from meterax.federated.privacy import clip_norm

_WEISZFELD_STEPS = 20


def median() -> Aggregator:
    """The coordinate-wise median (Yin et al. 2018), for just under half of a cohort faulty."""
    return trimmed_mean(0.5)


def trimmed_mean(share: float = 0.3) -> Aggregator:
    """The mean of each coordinate without that `share` at either end (Yin et al. 2018)."""

    def rule(rows: jax.Array, present: jax.Array) -> jax.Array:
        count, rank = present.sum(), jnp.arange(len(rows))
        cut = jnp.minimum(_share_of(count, share), (count - 1) // 2)
        kept = ((rank >= cut) & (rank < count - cut))[:, None]
        return _sorted(jnp.where(present[:, None], rows, jnp.inf)).mean(0, where=kept)

    return _of_rows(rule)


def krum(share: float = 0.3) -> Aggregator:
    """The update closest to its n − f − 2 neighbours, for f = share × n (Blanchard et al. 2017)."""

    def rule(rows: jax.Array, present: jax.Array) -> jax.Array:
        count, others = present.sum(), present[None] & ~jnp.eye(len(rows), dtype=bool)
        squares = jax.lax.map(lambda row: ((rows - row[None]) ** 2).sum(1), rows)
        nearest = jnp.sort(jnp.where(others, squares, jnp.inf), 1)
        neighbours = jnp.clip(count - _share_of(count, share) - 2, 1, count - 1)
        scores = nearest.sum(1, where=jnp.arange(len(rows))[None] < neighbours)
        return rows[jnp.where(present, scores, jnp.inf).argmin()]

    return _of_rows(rule)


def geometric_median() -> Aggregator:
    """The point nearest to all updates, by smoothed Weiszfeld steps (Pillutla et al. 2022)."""

    def rule(rows: jax.Array, present: jax.Array) -> jax.Array:
        floor = 1e-6 * jnp.linalg.norm(rows, axis=1).min(where=present, initial=jnp.inf) + 1e-20

        def step(_: int, centre: jax.Array) -> jax.Array:
            weights = present / jnp.maximum(jnp.linalg.norm(rows - centre[None], axis=1), floor)
            return weighted_sum(weights / weights.sum(), rows)

        return jax.lax.fori_loop(0, _WEISZFELD_STEPS, step, rows.mean(0, where=present[:, None]))

    return _of_rows(rule)


def clipped(norm: float) -> Aggregator:
    """The mean of updates that the server has cut to at most this norm (Sun et al. 2019)."""
    return Aggregator(decode=lambda update, like: clip_norm(update, norm))


def _of_rows(rule: Callable[[jax.Array, jax.Array], jax.Array]) -> Aggregator:
    """`rule(rows [slots, weights], present [slots])` gives one row."""

    def combine(updates: Params, weights: jax.Array) -> Params:
        rows = jax.vmap(lambda update: ravel_pytree(update)[0])(updates)
        present = weights > 0
        return ravel_pytree(take(updates, 0))[1](
            rule(jnp.where(present[:, None], rows, 0), present)
        )

    return Aggregator(combine=combine)


def _share_of(count: jax.Array, share: float) -> jax.Array:
    return (share * count + 1e-4).astype(int)


def _sorted(rows: jax.Array) -> jax.Array:
    """Each column in order. On a CPU, odd-even exchanges of few rows far outrun a sort."""
    if len(rows) > 64 or not hardware.on_cpu():
        return jnp.sort(rows, 0)
    index = np.arange(len(rows))

    def exchange(turn: jax.Array, rows: jax.Array) -> jax.Array:
        partner = jnp.clip(((index + turn % 2) ^ 1) - turn % 2, 0, len(index) - 1)
        other = rows[partner]
        return jnp.where(
            (index < partner)[:, None], jnp.minimum(rows, other), jnp.maximum(rows, other)
        )

    return jax.lax.fori_loop(0, len(rows), exchange, rows)


register_aggregator("median")(lambda settings: median())
register_aggregator("trimmed_mean")(lambda settings: trimmed_mean(settings.trim))
register_aggregator("krum")(lambda settings: krum(settings.trim))
register_aggregator("geometric_median")(lambda settings: geometric_median())
register_aggregator("clipped")(lambda settings: clipped(settings.clip))
