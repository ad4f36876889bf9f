"""Contrastive learning with a momentum twin and a queue (He, 4.4; MoCo by K. He et al. 2020)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax


class Twin(NamedTuple):
    """The key encoder's parameters, and the keys [size, embedding] that it made, oldest first."""

    params: Any
    queue: jax.Array


def start_twin(key: jax.Array, params: Any, size: int, embedding: int) -> Twin:
    queue = jax.random.normal(key, (size, embedding))
    return Twin(params, queue / jnp.linalg.norm(queue, axis=1, keepdims=True))


def advance_twin(twin: Twin, params: Any, keys: jax.Array, momentum: float) -> Twin:
    """Follows the query encoder's `params` (eq. 4.21); `keys` push out the oldest (eq. 4.18)."""
    queue = jnp.concatenate([twin.queue, keys])[len(keys) :]
    return Twin(optax.incremental_update(params, twin.params, 1 - momentum), queue)


def info_nce(
    queries: jax.Array, keys: jax.Array, queue: jax.Array | None, temperature: float
) -> tuple[jax.Array, jax.Array]:
    """Eq. 4.20, and the share of queries that are nearest to their own key.

    Without a queue, the other keys of the batch are the negatives.
    """
    keys = jax.lax.stop_gradient(keys)
    own = jnp.sum(queries * keys, 1)
    if queue is None:
        others = jnp.where(jnp.eye(len(keys), dtype=bool), -jnp.inf, queries @ keys.T)
    else:
        others = queries @ queue.T
    logits = jnp.concatenate([own[:, None], others], 1) / temperature
    return jnp.mean(jax.nn.logsumexp(logits, 1) - logits[:, 0]), jnp.mean(own > others.max(1))
