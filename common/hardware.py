"""Suits a computation to the hardware: its batches, its precision and its compilation."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from meterax.common.types import Array, PyTree

# The inputs of matrix products. Sums, weights and all else stay in float32.
PRECISIONS = {"mixed": "BF16_BF16_F32", "full": "highest"}

# An accelerator takes this many times the windows of a CPU at once.
_MORE_WINDOWS = 4
# Each compiled program holds many of the 65,530 memory maps that Linux allows a process.
_MOST_PROGRAMS = 24


def on_cpu() -> bool:
    """Says whether JAX runs on a CPU, which is quickest with one small thing at a time."""
    return jax.default_backend() == "cpu"


def cores() -> int:
    """Counts the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def over_rows(function: Callable[[PyTree], PyTree], rows: PyTree, at_once: int = 256) -> PyTree:
    """Applies `function` to each row: in turn on a CPU, and `at_once` on an accelerator."""
    return jax.lax.map(function, rows, batch_size=None if on_cpu() else at_once)


def over_windows(function: Callable[..., PyTree], columns: PyTree, at_once: int = 64) -> PyTree:
    """Calls `function(*row)` on the rows of `columns`, in equal batches of `at_once` on a CPU."""
    count, at_once = len(columns[0]), at_once * (1 if on_cpu() else _MORE_WINDOWS)
    batches = -(-count // at_once)
    rows = np.arange(batches * -(-count // batches)).clip(max=count - 1).reshape(batches, -1)
    parts = jax.tree.map(lambda column: jnp.asarray(column)[rows], tuple(columns))
    found = jax.lax.map(lambda batch: jax.vmap(function)(*batch), parts)
    return jax.tree.map(lambda leaf: leaf.reshape(rows.size, *leaf.shape[2:])[:count], found)


def exact_products() -> contextlib.AbstractContextManager[None]:
    """Keeps products in float32. By default a GPU keeps 11 bits of their inputs, and a TPU 8."""
    return jax.default_matmul_precision("highest")


def products(precision: str | None) -> contextlib.AbstractContextManager[None]:
    """Gives matrix products one of the `PRECISIONS`. `exact_products` overrules it."""
    if precision is None:
        return contextlib.nullcontext()
    return jax.default_matmul_precision(PRECISIONS[precision])


def compiled_once(
    function: Callable[..., PyTree], donated: tuple[int, ...] = ()
) -> Callable[..., PyTree]:
    """Works as `jax.jit`, but functions that lower to the same program share one compilation.

    Each training makes its own functions, so JAX would take another seed for another program.
    """
    jitted = jax.jit(function, donate_argnums=donated, keep_unused=True)
    programs = dict[Hashable, Callable]()

    def call(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jax.jit(function)(*arguments)
        kind = structure, *((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
        if kind not in programs:
            traced = jitted.trace(*arguments)
            lowered = traced.lower()
            digest = _digest(lowered.as_text(), len(leaves), list(_constants(traced.jaxpr)))
            shared = _shelf(kind, lowered.out_tree, digest) if digest else []
            shared[:] = shared or [lowered.compile()]
            programs[kind] = shared[0]
        return programs[kind](*arguments)

    return call


def _digest(text: str, arguments: int, constants: list[Array]) -> bytes | None:
    """Hashes a program. Returns None if part of it is hidden, as a Python callback is."""
    header = text[text.index("@main(") :].partition("\n")[0]
    if "callback" in text or not 0 <= header.count("%arg") - arguments <= len(constants):
        return None
    digest = hashlib.sha256(text.encode())
    for constant in constants:
        is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()


def _constants(jaxpr: core.ClosedJaxpr | core.Jaxpr) -> Iterator[Array]:
    """Yields a program's constants. JAX 0.12 leaves large ones out of its text."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        for inner in core.jaxprs_in_params(equation.params):
            yield from _constants(inner)


@functools.lru_cache(_MOST_PROGRAMS)
def _shelf(*_: Hashable) -> list[Callable]:
    """Holds the one program of that description, once there is one."""
    return []
