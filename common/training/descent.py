"""A few steps of plain gradient descent: the inner loop of MAML, and fine-tuning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax


def descend(
    loss: Callable[[Any], jax.Array],
    params: Any,
    rate: Any,
    steps: jax.Array | int,
    clip: jax.Array | float = 0.0,
    first_order: bool = False,
) -> Any:
    """The parameters after `steps` steps. If that is a Python int, it is a differentiable scan.

    Args:
        loss: a function of the parameters.
        params: where to start.
        rate: the learning rate, or a tree of rates like `params`.
        steps: how many.
        clip: a norm that gradients approach smoothly and never exceed; 0 for no limit.
        first_order: treat the gradients as constants when differentiating the result.
    """
    rates = jax.tree.broadcast(rate, params)
    softness = jnp.where(clip > 0, 1 / jnp.maximum(clip, 1e-12) ** 2, 0)

    def step(_: jax.Array, params: Any) -> Any:
        grads = jax.grad(loss)(jax.lax.stop_gradient(params) if first_order else params)
        shrink = jax.lax.rsqrt(1 + softness * optax.tree.norm(grads, squared=True))
        return jax.tree.map(lambda p, rate, grad: p - rate * shrink * grad, params, rates, grads)

    return jax.lax.fori_loop(0, steps, step, params)
