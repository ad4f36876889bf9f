"""The one parallel layout: how a function of one client runs over many.

There are three levels: `vmap` inside a block, a compiled loop over blocks with a running sum, and
`shard_map` across devices. Memory follows the block, not the cohort.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from meterax.common import processes
from meterax.common.errors import MeteraxError
from meterax.common.types import Array, Params, PyTree

ABSENT = -1

ClientFunction = Callable[[PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]

_AXES = ("hosts", "devices")
_EVERYWHERE, _BY_HOST, _BY_DEVICE = PartitionSpec(), PartitionSpec("hosts"), PartitionSpec(_AXES)
_ACCELERATOR_BLOCK = 256
_ALIGNMENT = 64


class Clients(NamedTuple):
    """Everybody's data, stacked.

    Attributes:
        data: any tree of arrays whose first axis is the client.
        sizes: [clients], the number of examples that each has, which is its weight in averages.
    """

    data: PyTree
    sizes: Array


class Shared(NamedTuple):
    """A part of the clients' data that has no axis of clients. Each of them is given all of it."""

    value: PyTree


def one_client(data: PyTree) -> Clients:
    """Data that is all in one place."""
    return Clients(Shared(data), np.ones(1, np.int32))


class _Spread(NamedTuple):
    """Data that holds more rows, such as each process's padding, and each client's row in it."""

    arrays: PyTree
    rows: jax.Array


@dataclasses.dataclass(frozen=True)
class Engine:
    """How clients are laid out on the hardware. Results do not depend on it, up to rounding.

    Attributes:
        block: clients under one `vmap`; by default 1 on a CPU and 256 on an accelerator.
        devices: by default, all.
    """

    block: int | None = None
    devices: Sequence[jax.Device] | None = None

    def __post_init__(self) -> None:
        if self.block is not None and self.block < 1:
            raise MeteraxError(f"A block holds at least one client, not {self.block}.")
        if self.devices is not None:  # So that an engine can be a static argument of `jit`.
            object.__setattr__(self, "devices", tuple(self.devices))

    @classmethod
    def local(cls, most: int) -> "Engine":
        """On at most so many of this process's devices."""
        return cls(devices=jax.local_devices()[:most])

    @classmethod
    def dividing(cls, count: int) -> "Engine":
        """On as many of this process's devices as can share `count` things equally."""
        return cls.local(max(n for n in range(1, jax.local_device_count() + 1) if count % n == 0))

    @property
    def mesh(self) -> Mesh:
        devices = sorted(self.devices or jax.devices(), key=lambda device: device.process_index)
        hosts = len({device.process_index for device in devices})
        return Mesh(np.array(devices).reshape(hosts, -1), _AXES)

    def place(self, clients: Clients) -> Clients:
        """Copies the clients to the devices once, instead of at every call.

        With several processes, each passes its own clients and keeps their data to itself. They
        are numbered in the order of the processes.
        """
        if getattr(clients.sizes, "sharding", None) == NamedSharding(self.mesh, _EVERYWHERE):
            return clients
        mesh, sizes = self.mesh, np.asarray(clients.sizes)
        parts = processes.gather_arrays(sizes) if mesh.shape["hosts"] > 1 else [sizes]
        held = max(map(len, parts))
        own = functools.partial(_on_own_devices, mesh, held)
        data = _map_parts(own, self.replicate, clients.data)
        if len(parts) > 1:
            rows = [host * held + np.arange(len(part)) for host, part in enumerate(parts)]
            data = _Spread(data, self.replicate(np.concatenate(rows)))
        return Clients(data, self.replicate(np.concatenate(parts)))

    def replicate(self, tree: PyTree) -> PyTree:
        """A copy of `tree` on every device."""
        return jax.device_put(tree, NamedSharding(self.mesh, _EVERYWHERE))

    def run(
        self,
        work: ClientFunction,
        shared: PyTree,
        data: PyTree,
        cohort: jax.Array,
        inputs: PyTree = None,
    ) -> tuple[PyTree, PyTree]:
        """Calls `work(shared, a client's data, its input) -> (summand, output)` for a cohort.

        Args:
            work: a pure function of one client. Either result may be None.
            shared: what every client is sent.
            data: arrays [clients, ...].
            cohort: [slots] client numbers. A slot that is `ABSENT` costs nothing.
            inputs: arrays [slots, ...].

        Returns:
            The sum of the summands, and the outputs as arrays [slots, ...], zero where absent.
        """
        if isinstance(data, _Spread):
            data, cohort = data.arrays, jnp.where(cohort == ABSENT, ABSENT, data.rows[cohort])
        mesh = self.mesh
        default = 1 if mesh.devices.flat[0].platform == "cpu" else _ACCELERATOR_BLOCK
        width = min(self.block or default, -(-len(cohort) // mesh.size))
        held = _map_parts(lambda _: _BY_HOST, lambda _: _EVERYWHERE, data)
        on_device = functools.partial(_run_on_device, work, width)
        layout = _EVERYWHERE, held, _EVERYWHERE, _EVERYWHERE
        return self._sharded(on_device, layout, _EVERYWHERE)(shared, data, cohort, inputs)

    def spread(self, tree: PyTree) -> PyTree:
        """Arrays [clients, ...] divided among the devices. The last repeats to fill them evenly."""
        count = len(jax.tree.leaves(tree)[0])
        rows = np.arange(count + -count % self.mesh.size).clip(max=count - 1)
        filled = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)
        return jax.device_put(filled, NamedSharding(self.mesh, _BY_DEVICE))

    def map(self, function: Callable[..., PyTree], shared: PyTree, *trees: PyTree) -> PyTree:
        """`function(shared, *parts)` for every client of trees that `spread` has filled.

        They run one after another on a device, where their results stay. Unlike under `vmap`, a
        branch that a client does not take costs it nothing.
        """

        def on_device(shared: PyTree, trees: PyTree) -> PyTree:
            return jax.lax.map(lambda parts: function(shared, *parts), trees)

        return self._sharded(on_device, (_EVERYWHERE, _BY_DEVICE), _BY_DEVICE)(shared, trees)

    def mean(self, function: Callable[..., PyTree], shared: PyTree, rows: PyTree) -> PyTree:
        """The mean of `function(shared, some of the rows)` over devices that divide the rows."""

        def on_device(shared: PyTree, rows: PyTree) -> PyTree:
            return jax.lax.pmean(function(shared, rows), _AXES)

        return self._sharded(on_device, (_EVERYWHERE, _BY_DEVICE), _EVERYWHERE)(shared, rows)

    def _sharded(
        self, function: Callable[..., PyTree], inputs: PyTree, outputs: PyTree
    ) -> Callable[..., PyTree]:
        # With the check on, JAX would sum the gradients of shared parameters over devices.
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )


def take(tree: PyTree, index: PyTree) -> PyTree:
    """Indexes the first axis of every leaf."""
    return _map_parts(lambda leaf: leaf[index], lambda part: part.value, tree)


def some_of(clients: Clients, rows: jax.Array) -> Clients:
    """Those clients, for `Engine.run`. Their data is not copied."""
    data, sizes = clients
    data = data._replace(rows=data.rows[rows]) if isinstance(data, _Spread) else _Spread(data, rows)
    return Clients(data, jnp.asarray(sizes)[rows])


def as_models(params: Params, count: int = 1) -> Params:
    """`count` copies of the parameters along a new first axis."""
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), params)


def over_windows(function: Callable[..., PyTree], columns: PyTree, at_once: int = 64) -> PyTree:
    """`function(*row)` of each row of the `columns`, in equal batches of at most `at_once`."""
    count = len(columns[0])
    batches = -(-count // at_once)
    rows = np.arange(batches * -(-count // batches)).clip(max=count - 1).reshape(batches, -1)
    parts = jax.tree.map(lambda column: jnp.asarray(column)[rows], tuple(columns))
    found = jax.lax.map(lambda batch: jax.vmap(function)(*batch), parts)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], found)


def sum_where(mask: jax.Array, tree: PyTree) -> PyTree:
    """Sums every leaf over the rows of its first axis where `mask` holds."""
    return jax.tree.map(
        lambda leaf: leaf.sum(0, leaf.dtype, where=mask.reshape(-1, *(1,) * (leaf.ndim - 1))), tree
    )


def weighted_sum(weights: jax.Array, tree: PyTree) -> PyTree:
    """Contracts the last axis of `weights` with the first axis of every leaf."""
    return jax.tree.map(lambda leaf: jnp.tensordot(weights, leaf, 1, precision="highest"), tree)


def _map_parts(
    of_leaf: Callable[[Array], PyTree], of_shared: Callable[[Shared], PyTree], data: PyTree
) -> PyTree:
    return jax.tree.map(
        lambda part: of_shared(part) if isinstance(part, Shared) else of_leaf(part),
        data,
        is_leaf=lambda part: isinstance(part, Shared),
    )


def _on_own_devices(mesh: Mesh, held: int, leaf: PyTree) -> jax.Array:
    """This process's rows, padded to `held`. CPU devices share aligned memory without a copy."""
    leaf = np.asarray(leaf)
    dtype, shape = jax.dtypes.canonicalize_dtype(leaf.dtype), (held, *leaf.shape[1:])
    memory = np.zeros(np.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    aligned[: len(leaf)] = leaf
    return jax.make_array_from_single_device_arrays(
        (mesh.shape["hosts"] * held, *shape[1:]),
        NamedSharding(mesh, _BY_HOST),
        [jax.device_put(aligned, device, may_alias=True) for device in mesh.local_devices],
    )


def _run_on_device(
    work: ClientFunction,
    width: int,
    shared: PyTree,
    data: PyTree,
    cohort: jax.Array,
    inputs: PyTree,
) -> tuple[PyTree, PyTree]:
    slots, held = len(cohort), max(jax.tree.leaves(_map_parts(len, lambda _: 1, data)))
    rows = cohort - jax.lax.axis_index("hosts") * held
    on_host = (cohort != ABSENT) & (rows >= 0) & (rows < held)
    mine = on_host & (
        (jnp.cumsum(on_host) - 1) % jax.lax.axis_size("devices") == jax.lax.axis_index("devices")
    )
    (queue,) = jnp.nonzero(mine, size=-(-slots // width) * width, fill_value=slots)

    def serve(slot: jax.Array) -> tuple[PyTree, PyTree]:
        return work(shared, take(data, rows[slot]), take(inputs, slot))

    def serve_block(block: jax.Array, results: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        total, outputs = results
        if width == 1:  # Without a batch axis, a CPU gets plain matrix products.
            slot = queue[block]
            summand, output = serve(slot)
        else:
            slot = jax.lax.dynamic_slice_in_dim(queue, block * width, width)
            summands, output = jax.vmap(serve)(jnp.minimum(slot, slots - 1))
            summand = sum_where(slot < slots, summands)
        outputs = jax.tree.map(
            lambda all_, new: all_.at[slot].set(new, mode="drop"), outputs, output
        )
        return jax.tree.map(jnp.add, total, summand), outputs

    summand, output = jax.eval_shape(serve, queue[0])
    empty = (
        jax.tree.map(jnp.zeros_like, summand),
        jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), output),
    )
    results = jax.lax.fori_loop(0, -(-mine.sum() // width), serve_block, empty)
    return jax.tree.map(lambda a, like: a.astype(like.dtype), jax.lax.psum(results, _AXES), empty)
