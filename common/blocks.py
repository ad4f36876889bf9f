"""What one device does in `Engine.run`, and how its part of the clients' data gets to it.

The loops have a fixed length, so that `jax.grad` passes through them. A `cond` skips the work of
the slots that are empty.
"""

import collections
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from meterax.common.types import Array, PyTree

AXES = ("hosts", "devices")

_LARGEST_PACKED = 2**16
# A CPU device uses the host's memory without a copy only if it is aligned to this many bytes.
_ALIGNMENT = 64

# Gives the data and the input of the client at a place of this device's turn.
ClientAt = Callable[[jax.Array], tuple[PyTree, PyTree]]


def serve_cohort(
    work: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    on_host: jax.Array,
    turn_shape: tuple[int, int],
    open_turn: Callable[[jax.Array], ClientAt],
) -> tuple[PyTree, PyTree]:
    """Deals a host's slots to its devices, which serve them in turns. Call it in `shard_map`.

    Args:
        work: `work(data, input) -> (summand, output)`, for one client.
        on_host: [slots], whether the slot holds a client of this host.
        turn_shape: the blocks in a device's turn, and the clients in a block.
        open_turn: takes the slots [devices, places] of a turn, and fetches this device's clients.

    Returns:
        The sum of all devices' summands, and their outputs as arrays [slots, ...].
    """
    slots, devices, width = len(on_host), jax.lax.axis_size("devices"), turn_shape[1]
    places = np.arange(math.prod(turn_shape)).reshape(turn_shape)
    turns = -(-slots // (devices * places.size))
    # Occupied slots come first, so that the empty ones fill whole blocks and turns.
    (waiting,) = jnp.nonzero(on_host, size=turns * places.size * devices, fill_value=slots)
    dealt = waiting.reshape(turns, places.size, devices).swapaxes(1, 2)
    own = dealt[:, jax.lax.axis_index("devices")].reshape(turns, *turn_shape)
    client = jax.eval_shape(lambda: open_turn(dealt[0])(jnp.array(0)))
    work = jax.jit(for_loops(work, *_zeros(client)))
    summand, output = jax.eval_shape(work, *client)

    def serve_turn(total: PyTree, turn: tuple[jax.Array, jax.Array]) -> tuple[PyTree, PyTree]:
        client_at, present = open_turn(turn[0]), turn[1] < slots

        def serve_block(total: PyTree, block: tuple[jax.Array, jax.Array]) -> tuple[PyTree, PyTree]:
            summand, outputs = _block(lambda place: work(*client_at(place)), *block)
            return jax.tree.map(jnp.add, total, summand), outputs

        def skip_block(total: PyTree, _: PyTree) -> tuple[PyTree, PyTree]:
            return total, _zeros(output, width)

        return _scan_where(present[:, 0], serve_block, skip_block, total, (places, present))

    def skip_turn(total: PyTree, _: PyTree) -> tuple[PyTree, PyTree]:
        return total, _zeros(output, *turn_shape)

    busy = dealt[:, 0, 0] < slots
    total, outputs = _scan_where(busy, serve_turn, skip_turn, _zeros(summand), (dealt, own))
    outputs = jax.tree.map(
        lambda empty, found: empty.at[own].set(found, mode="drop"), _zeros(output, slots), outputs
    )
    return _sum_over_devices((total, outputs))


def for_loops(function: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """Traces a function once, and brings the values that it closes over into `shard_map`.

    JAX cannot differentiate a loop in `shard_map` with respect to a value that the loop takes
    straight from outside, such as a learning rate that an earlier gradient has left on the mesh.
    """
    converted, values = jax.closure_convert(function, *example)
    values = [jnp.copy(value) for value in values]
    return lambda *arguments: converted(*arguments, *values)


def _block(
    work: Callable[[jax.Array], tuple[PyTree, PyTree]], places: jax.Array, present: jax.Array
) -> tuple[PyTree, PyTree]:
    """Returns the sum of a block's summands, and its outputs [width, ...]."""
    if len(places) == 1:  # Without a batch axis, a CPU gets plain matrix products.
        summand, output = work(places[0])
        return summand, jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], output)
    summands, outputs = jax.vmap(work)(places)
    return sum_where(present, summands), outputs


def _scan_where(
    wanted: jax.Array, step: Callable, skip: Callable, carry: PyTree, xs: PyTree
) -> tuple[PyTree, PyTree]:
    """Scans `step` over the `xs` that are `wanted`, and `skip` over the others."""
    return jax.lax.scan(
        lambda carry, x: jax.lax.cond(x[0], step, skip, carry, x[1]), carry, (wanted, xs)
    )


def _zeros(like: PyTree, *leading: int) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), like)


def sum_where(mask: jax.Array, tree: PyTree) -> PyTree:
    """Sums every leaf over the rows of its first axis where `mask` holds."""
    return jax.tree.map(
        lambda leaf: leaf.sum(0, leaf.dtype, where=mask.reshape(-1, *(1,) * (leaf.ndim - 1))), tree
    )


def _sum_over_devices(tree: PyTree) -> PyTree:
    """Sums small arrays as one, because CPU devices wait for each other once for every array."""
    leaves, structure = jax.tree.flatten(tree)
    parcels = collections.defaultdict(list)
    for at, leaf in enumerate(leaves):
        parcels[leaf.dtype if leaf.size <= _LARGEST_PACKED else at].append(at)
    sums = dict[int, jax.Array]()
    for places in parcels.values():
        packed, unpack = ravel_pytree([leaves[at] for at in places])
        total = jax.lax.psum(packed, AXES).astype(packed.dtype)
        sums.update(zip(places, unpack(total), strict=True))
    return jax.tree.unflatten(structure, [sums[at] for at in range(len(leaves))])


def layout_of(axis: int | None) -> PartitionSpec:
    """Has the hosts divide an array's clients, and each host's devices divide its `axis`."""
    if axis == 0:
        return PartitionSpec(AXES)
    return PartitionSpec("hosts", *([None] * (axis - 1) + ["devices"] if axis else []))


def fetch(part: jax.Array, axis: int | None, rows: jax.Array) -> jax.Array:
    """Gives this device its share of `rows` [devices, places], from an array in that layout."""
    device = jax.lax.axis_index("devices")
    if axis is None:
        return part[rows[device]]
    if axis:
        return jax.lax.all_to_all(part[rows], "devices", 0, axis + 1, tiled=True)[0]
    offered = jax.lax.all_to_all(part[rows % len(part)], "devices", 0, 0)
    return offered[rows[device] // len(part), jnp.arange(rows.shape[1])]


def put_on_devices(mesh: Mesh, axis: int | None, held: int, leaf: Array) -> jax.Array:
    """Places this process's rows, padded to `held`. CPU devices share a part that all need."""
    leaf = np.asarray(leaf)
    shape = mesh.shape["hosts"] * held, *leaf.shape[1:]
    dtype, sharding = (
        jax.dtypes.canonicalize_dtype(leaf.dtype),
        NamedSharding(mesh, layout_of(axis)),
    )

    @functools.lru_cache(maxsize=1)
    def aligned(*spans: tuple[int, int, int]) -> np.ndarray:
        size, first = sharding.shard_shape(shape), spans[0][0] % max(held, 1)
        memory = np.zeros(math.prod(size) * dtype.itemsize + _ALIGNMENT, np.uint8)
        part = np.ndarray(size, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
        rows = leaf[first : first + size[0], *(slice(*span) for span in spans[1:])]
        part[: len(rows)] = rows
        return part

    parts = [
        jax.device_put(aligned(*map(slice.indices, index or (), shape)), device, may_alias=True)
        for device, index in sharding.addressable_devices_indices_map(shape).items()
    ]
    return jax.make_array_from_single_device_arrays(shape, sharding, parts)
