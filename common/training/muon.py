"""Muon (Jordan et al. 2024): a kernel moves along its momentum with the singular values evened out.

Small networks learn sooner with it than with Adam. optax has it only among its
contributions, whose state may change, and a checkpoint stores that state.
"""

import collections

import jax
import jax.numpy as jnp
import optax

from meterax.common.types import Params

_MOMENTUM, _WEIGHT_DECAY = 0.9, 0.03
_ITERATIONS, _QUINTIC = 5, (3.4445, -4.775, 2.0315)


def muon(rate: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    """Muon for the parameters named `kernel`, [..., inputs, outputs], and Adam for the others."""
    return optax.chain(scale_by_muon(_WEIGHT_DECAY), optax.scale_by_learning_rate(rate))


def scale_by_muon(weight_decay: float = 0.0) -> optax.GradientTransformation:
    kernels = optax.chain(
        optax.trace(_MOMENTUM, nesterov=True),
        optax.stateless(_even_out),
        optax.add_decayed_weights(weight_decay),
    )
    return optax.partition(
        {"muon": kernels, "adam": optax.scale_by_adam(nesterov=True)},
        lambda params: jax.tree.map_with_path(_rule, params),
    )


def orthogonalize(x: jax.Array) -> jax.Array:
    """Matrices [..., m, n] with singular values near 1, by Newton-Schulz iteration."""
    if x.shape[-2] > x.shape[-1]:
        return orthogonalize(x.mT).mT

    def iterate(_: int, x: jax.Array) -> jax.Array:
        gram = x @ x.mT
        return _QUINTIC[0] * x + (_QUINTIC[1] * gram + _QUINTIC[2] * gram @ gram) @ x

    norm = jnp.sqrt((x**2).sum((-2, -1), keepdims=True))
    return jax.lax.fori_loop(0, _ITERATIONS, iterate, x / (norm + 1e-8))


def _rule(path: tuple, _: jax.Array) -> str:
    return "muon" if path[-1].key == "kernel" else "adam"


def _even_out(updates: Params, _: Params) -> Params:
    """Kernels of one shape go together, which makes the program far smaller."""
    leaves, structure = jax.tree.flatten(updates)
    groups = collections.defaultdict(list)
    for number, leaf in enumerate(leaves):
        groups[leaf.shape].append(number)
    for (*_, inputs, outputs), numbers in groups.items():
        even = orthogonalize(jnp.stack([leaves[number] for number in numbers]))
        for number, leaf in zip(numbers, even * max(1, outputs / inputs) ** 0.5, strict=True):
            leaves[number] = leaf
    return jax.tree.unflatten(structure, leaves)
