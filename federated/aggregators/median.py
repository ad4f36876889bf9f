"""The coordinate-wise median (Yin et al. 2018), in which every client weighs the same."""

import jax
import jax.numpy as jnp

from meterax.common.types import Params
from meterax.federated.aggregation import Aggregator, register_aggregator


def median() -> Aggregator:
    """It stands up to just under half of a cohort being faulty."""

    def combine(updates: Params, weights: jax.Array) -> Params:
        def middle(leaf: jax.Array) -> jax.Array:
            present = (weights > 0).reshape(-1, *(1,) * (leaf.ndim - 1))
            return jnp.nanmedian(jnp.where(present, leaf, jnp.nan), 0)

        return jax.tree.map(middle, updates)

    return Aggregator(combine=combine)


register_aggregator("median")(lambda settings: median())
