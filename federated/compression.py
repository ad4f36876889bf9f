"""Aggregators that make the clients' messages smaller. They chain with any other."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from meterax.common.errors import MeteraxError
from meterax.common.training.draws import quick_uniform
from meterax.common.types import Params, PyTree
from meterax.federated.aggregation import Aggregator

BITS = (1, 2, 4, 8)


def topk(share: float = 0.05) -> Aggregator:
    """Sends that `share` of the weights, those that changed most, with their positions.

    A client keeps what it has left out and adds it to its next update: error feedback (Stich et
    al. 2018). So the simulation holds one more model for every client.
    """

    def encode(key: jax.Array, update: Params, unsent: jax.Array) -> tuple[PyTree, jax.Array]:
        whole = ravel_pytree(update)[0] + unsent
        where = jax.lax.top_k(jnp.abs(whole), max(1, int(share * len(whole))))[1]
        positions = where.astype(jnp.uint16 if len(whole) <= 2**16 else jnp.uint32)
        return (whole[where], positions), whole.at[where].set(0)

    def decode(message: PyTree, like: Params) -> Params:
        flat, unravel = ravel_pytree(like)
        return unravel(jnp.zeros_like(flat).at[message[1].astype(jnp.int32)].set(message[0]))

    return Aggregator(encode, decode, init=lambda like: jnp.zeros_like(ravel_pytree(like)[0]))


def quantize(bits: int = 4) -> Aggregator:
    """Rounds each weight at random to one of 2^bits levels, without bias (Suresh et al. 2017).

    The levels span each array's own range, whose ends are sent too. Whole numbers pass unchanged.
    """
    if bits not in BITS:
        raise MeteraxError(f"--bits is 1, 2, 4 or 8, not {bits}.")
    top, shifts = 2**bits - 1, np.arange(0, 8, bits, dtype=np.uint8)[None]

    def pack(key: jax.Array, x: jax.Array) -> PyTree:
        if not (jnp.issubdtype(x.dtype, jnp.floating) and x.size):
            return x
        low, step = x.min(), (x.max() - x.min()) / top
        exact = (x.ravel() - low) / jnp.where(step > 0, step, 1)
        levels = jnp.minimum(exact + quick_uniform(key, exact.shape), top).astype(jnp.uint8)
        levels = jnp.pad(levels, (0, -x.size % shifts.size)).reshape(-1, shifts.size)
        return (levels << shifts).sum(1, jnp.uint8), low, step

    def unpack(like: jax.Array, message: PyTree) -> jax.Array:
        if not isinstance(message, tuple):
            return message
        packed, low, step = message
        levels = ((packed[:, None] >> shifts) & top).ravel()[: like.size]
        return (low + step * levels).reshape(like.shape)

    def encode(key: jax.Array, update: Params, state: None) -> tuple[PyTree, None]:
        return jax.tree.map(pack, optax.tree.split_key_like(key, update), update), state

    return Aggregator(encode, lambda message, like: jax.tree.map(unpack, like, message))
