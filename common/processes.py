"""What the processes of a `jax.distributed` run tell each other outside compiled code.

Every process must make the same calls in the same order. With one process they cost nothing.
"""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from meterax.common.types import PyTree


def is_leader() -> bool:
    """Says whether this is the one process that reads and writes a run's files."""
    return jax.process_index() == 0


def gather_arrays(array: np.ndarray) -> list[np.ndarray]:
    """Gathers each process's array. They may differ in the length of their first axis."""
    if jax.process_count() == 1:
        return [array]
    # As bytes, because JAX would cut 64-bit values to 32.
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    sizes = multihost_utils.process_allgather(np.array([len(array), len(raw)], np.uint32))
    padded = np.pad(raw, (0, 1 + int(sizes[:, 1].max()) - len(raw)))
    return [
        row[:size].copy().view(array.dtype).reshape(length, *array.shape[1:])
        for row, (length, size) in zip(
            multihost_utils.process_allgather(padded), sizes, strict=True
        )
    ]


def concatenate(array: np.ndarray) -> np.ndarray:
    """Joins the arrays of all processes along their first axis."""
    return array if jax.process_count() == 1 else np.concatenate(gather_arrays(array))


def total(array: np.ndarray) -> np.ndarray:
    """Adds up the arrays of all processes."""
    return np.sum(gather_arrays(array), axis=0)


def gather(value: Any) -> list[Any]:
    """Gathers each process's value, which must be plain JSON."""
    if jax.process_count() == 1:
        return [value]
    text = np.frombuffer(json.dumps(value).encode(), np.uint8)
    return [json.loads(part.tobytes()) for part in gather_arrays(text)]


def all_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """Gathers the names of all processes, in the order of `concatenate`."""
    return tuple(name for part in gather(names) for name in part)


def merged(mapping: dict[str, Any]) -> dict[str, Any]:
    """Merges the dicts of all processes."""
    return {key: value for part in gather(mapping) for key, value in part.items()}


def from_leader(tree: PyTree) -> Any:
    """Gives every process the leader's arrays. The others pass a tree of the same shapes."""
    return jax.tree.map(lambda leaf: gather_arrays(np.asarray(leaf)[None])[0][0], tree)
