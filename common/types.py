"""Names for the trees of arrays that JAX code passes around. Python cannot type their shapes."""

from typing import Any, TypeAlias

# A model's weights, or a tree of that shape such as a gradient.
Params: TypeAlias = Any
# What a task's `sample` draws and its `loss` reads.
Batch: TypeAlias = Any
# Any other tree: a client's data, a message, or the state of an algorithm.
PyTree: TypeAlias = Any
# One array, on the host or on a device.
Array: TypeAlias = Any
