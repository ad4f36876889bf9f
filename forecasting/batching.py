"""Maps over many meters or windows, in bounded memory and with the function traced once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def spread_meters(tree: Any) -> Any:
    """Arrays [meters, ...] on the devices, with the last meter repeated to fill them evenly."""
    meters = len(jax.tree.leaves(tree)[0])
    mesh = _mesh(meters)
    rows = np.arange(meters + -meters % mesh.size).clip(max=meters - 1)
    filled = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)
    return jax.device_put(filled, jax.NamedSharding(mesh, jax.P("meters")))


def map_meters(function: Callable[..., Any], shared: Any, *trees: Any) -> Any:
    """`function(shared, *parts)` for each meter of trees that `spread_meters` has filled.

    They run one after another on a device, and the devices side by side. Unlike under `vmap`, a
    branch that a meter does not take costs it nothing.
    """
    return jax.shard_map(
        lambda shared, trees: jax.lax.map(lambda parts: function(shared, *parts), trees),
        mesh=_mesh(len(jax.tree.leaves(trees)[0])),
        in_specs=(jax.P(), jax.P("meters")),
        out_specs=jax.P("meters"),
        check_vma=False,
    )(shared, trees)


def over_windows(function: Callable[..., Any], columns: Any, at_once: int = 64) -> Any:
    """`function(*row)` of each row of the `columns`, in equal batches of at most `at_once`."""
    count = len(columns[0])
    batches = -(-count // at_once)
    rows = np.arange(batches * -(-count // batches)).clip(max=count - 1).reshape(batches, -1)
    parts = jax.tree.map(lambda column: jnp.asarray(column)[rows], tuple(columns))
    found = jax.lax.map(lambda batch: jax.vmap(function)(*batch), parts)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], found)


def _mesh(meters: int) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(jax.local_devices()[:meters], "meters")
