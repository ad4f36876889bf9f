"""Compilation that is tuned for the hardware, and is not repeated for an equal program."""

import functools
import hashlib
import os
import platform
from collections.abc import Callable, Hashable

import jax
import numpy as np

from meterax.common import hardware
from meterax.common.types import PyTree

# XLA leaves a CPU's widest vectors unused, and hands small sums to a library that is slow at them.
_CPU_OPTIONS: dict[str, int | str] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Where every core is a device, no thread is free to help with a product. XLA then writes its own
# kernels for small ones, which need not repack their operands as its libraries do.
_BUSY_CORE_OPTIONS: dict[str, int | str] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Those kernels are the quicker only with six rows by two vectors in registers, which no option of
# a single program sets. With three vectors, XLA corrupts memory.
_EXTRA_FLAGS, _TILE = "--xla_backend_extra_options", "xla_llvm_ir_gemm_tile_size=6:2:2*vectwidth"
# Each holds many of the 65,530 memory maps that Linux allows a process.
_MOST_PROGRAMS = 24


def choose_tiles() -> None:
    """For a process of our own, before XLA starts."""
    flags = os.environ.get("XLA_FLAGS", "")
    if platform.machine() in ("x86_64", "AMD64") and _EXTRA_FLAGS not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {_EXTRA_FLAGS}={_TILE}".strip()


def tuned_jit(
    function: Callable[..., PyTree], static: tuple[int, ...] = (), donated: tuple[int, ...] = ()
) -> jax.stages.Wrapped:
    """It starts JAX's backend, so it is no decorator for a module's functions."""
    options = _known(*_CPU_OPTIONS.items()) if hardware.on_cpu() else None
    return jax.jit(
        function,
        static_argnums=static,
        donate_argnums=donated,
        keep_unused=True,
        compiler_options=options,
    )


def compiled_once(
    function: Callable[..., PyTree], donated: tuple[int, ...] = ()
) -> Callable[..., PyTree]:
    """As `jit`, but another function that lowers to the same program shares its compilation.

    Each training makes its own functions, so JAX would take another seed for another program.
    """
    jitted, programs = tuned_jit(function, donated=donated), dict[Hashable, Callable]()

    def call(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jax.jit(function)(*arguments)
        kind = structure, *((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
        if kind not in programs:
            lowered = jitted.lower(*arguments)
            digest = _digest(lowered, len(leaves))
            shared = _shelf(kind, lowered.out_tree, digest) if digest else []
            shared[:] = shared or [lowered.compile(_options_for(leaves))]
            programs[kind] = shared[0]
        return programs[kind](*arguments)

    return call


def _digest(lowered: jax.stages.Lowered, arguments: int) -> bytes | None:
    """Of all that a program computes; None if some of that is hidden, as in a Python callback."""
    text = lowered.as_text()
    # JAX 0.12 leaves large constants out of the text, and passes them as further arguments.
    constants = getattr(getattr(lowered, "_lowering", None), "const_args", [])
    header = text[text.index("@main(") :].partition("\n")[0]
    if "callback" in text or header.count("%arg") != arguments + len(constants):
        return None
    digest = hashlib.sha256(text.encode())
    for constant in constants:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.digest()


@functools.lru_cache(_MOST_PROGRAMS)
def _shelf(*_: Hashable) -> list[Callable]:
    """Holds the one program of that description, once there is one."""
    return []


def _options_for(arrays: list[PyTree]) -> dict | None:
    used = {device for x in arrays if isinstance(x, jax.Array) for device in x.sharding.device_set}
    busy = hardware.on_cpu() and len(used & set(jax.local_devices())) >= hardware.cores()
    tiled = _TILE in os.environ.get("XLA_FLAGS", "")
    return _known(*_BUSY_CORE_OPTIONS.items()) if busy and tiled else None


@functools.cache
def _known(*options: tuple[str, int | str]) -> dict[str, int | str]:
    """Those that this release of XLA knows."""
    known, probe = {}, jax.jit(lambda: 0).lower()
    for name, value in options:
        try:
            probe.compile({name: value})  # type: ignore[dict-item]
        except (jax.errors.JaxRuntimeError, ValueError):
            continue
        known[name] = value
    return known
