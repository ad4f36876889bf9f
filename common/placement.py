"""How one array of the clients' data is copied to the devices of an `Engine`."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from meterax.common.blocks import AXES
from meterax.common.types import Array

_ALIGNMENT = 64


def bytes_of(leaf: Array, rows: int) -> int:
    return rows * math.prod(np.shape(leaf)[1:]) * jnp.result_type(leaf).itemsize


def layout_of(axis: int | None) -> PartitionSpec:
    """Hosts divide the clients, and each one's devices divide that `axis`."""
    if axis == 0:
        return PartitionSpec(AXES)
    return PartitionSpec("hosts", *([None] * (axis - 1) + ["devices"] if axis else []))


def on_own_devices(
    mesh: Mesh, layout: PartitionSpec, held: tuple[int, ...], leaf: Array
) -> jax.Array:
    """This process's rows, padded to the shape `held`. CPU devices share what they all need."""
    leaf, shape = np.asarray(leaf), (mesh.shape["hosts"] * held[0], *held[1:])
    dtype, sharding = jax.dtypes.canonicalize_dtype(leaf.dtype), NamedSharding(mesh, layout)

    @functools.lru_cache(maxsize=1)
    def aligned(*spans: tuple[int, int, int]) -> np.ndarray:
        size, first = sharding.shard_shape(shape), spans[0][0] % max(held[0], 1)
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
