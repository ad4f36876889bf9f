"""A step of minibatch training on data that is all in one place, shared between the devices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.training.loop import Step

# `loss(params, keys, data)`: the mean loss of the examples that the keys draw, one for each.
BatchLoss = Callable[[Any, jax.Array, Any], jax.Array]


class State(NamedTuple):
    params: Any
    opt_state: optax.OptState


class Info(NamedTuple):
    """The `loss` of a step, and whether it counted: one that is not finite is dropped."""

    loss: jax.Array
    updates: jax.Array


def supervised_step(loss: BatchLoss, optimizer: optax.GradientTransformation, batch: int) -> Step:
    """`step(key, state, data) -> (state, info)`, for `data` that `replicate` has placed."""

    def step(key: jax.Array, state: State, data: Any) -> tuple[State, Info]:
        value, grads = shared_gradient(loss, state.params, jax.random.split(key, batch), data)
        return apply_gradient(optimizer, state, value, grads)

    return step


def apply_gradient(
    optimizer: optax.GradientTransformation, state: State, loss: jax.Array, grads: Any
) -> tuple[State, Info]:
    finite = jnp.isfinite(loss + optax.tree.norm(grads))
    updates, opt_state = optimizer.update(grads, state.opt_state, state.params)
    moved = State(optax.apply_updates(state.params, updates), opt_state)
    info = Info(jnp.where(finite, loss, 0), finite.astype(jnp.int32))
    return optax.tree.where(finite, moved, state), info


def shared_gradient(loss: BatchLoss, params: Any, keys: jax.Array, data: Any) -> tuple[Any, Any]:
    """The loss and its gradient. Each device takes some of the keys, so any number agrees."""

    def on_device(params: Any, keys: jax.Array, data: Any) -> tuple[Any, Any]:
        return jax.lax.pmean(jax.value_and_grad(loss)(params, keys, data), "batch")

    return jax.shard_map(
        on_device,
        mesh=_mesh(len(keys)),
        in_specs=(jax.P(), jax.P("batch"), jax.P()),
        out_specs=jax.P(),
        check_vma=False,
    )(params, keys, data)


def replicate(data: Any, batch: int) -> Any:
    """A copy on each device that shares batches of this size."""
    return jax.device_put(data, jax.NamedSharding(_mesh(batch), jax.P()))


def only_model(best: Any) -> Any:
    """`Trained.best` of a training that validates one model, as arrays on the host."""
    return jax.tree.map(lambda leaf: leaf[0], jax.device_get(best))


def as_only_model(params: Any, loss: jax.Array) -> tuple[Any, jax.Array]:
    """What `validate` returns for one model."""
    return jax.tree.map(lambda leaf: leaf[None], (params, loss))


def _mesh(batch: int) -> jax.sharding.Mesh:
    devices = jax.local_devices()
    count = max(count for count in range(1, len(devices) + 1) if batch % count == 0)
    return jax.sharding.Mesh(devices[:count], "batch")
