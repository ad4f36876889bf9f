"""Gradient descent: the one guarded step, the pooled trainer on it, and learning rates."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.parallel import Clients, Engine, as_models, take
from meterax.common.training.task import Algorithm, Task
from meterax.common.types import Array, Batch, Params, PyTree


class TrainState(NamedTuple):
    params: Params
    opt_state: optax.OptState


class StepInfo(NamedTuple):
    """The `loss` of a step and 1 update; or 0 and 1 `dropped`, for a step that was not finite."""

    loss: Array
    updates: Array
    dropped: Array


def apply_gradient(
    optimizer: optax.GradientTransformation, state: TrainState, loss: jax.Array, grads: Params
) -> tuple[TrainState, StepInfo]:
    """One step of the optimiser, which is skipped if it is not finite."""
    finite = jnp.isfinite(loss + optax.tree.norm(grads, squared=True))
    updates, opt_state = optimizer.update(grads, state.opt_state, state.params)
    moved = TrainState(optax.apply_updates(state.params, updates), opt_state)
    info = StepInfo(jnp.where(finite, loss, 0), 1 * finite, 1 - finite)
    return optax.tree.where(finite, moved, state), info


def shared_gradient(
    loss: Callable[[Params, jax.Array, PyTree], jax.Array],
    params: Params,
    keys: jax.Array,
    data: PyTree,
) -> tuple[jax.Array, Params]:
    """The mean of `loss(params, key, data)` over the keys, and its gradient, on several devices."""

    def mean(params: Params, keys: jax.Array, data: PyTree) -> jax.Array:
        return jax.vmap(lambda key: loss(params, key, data))(keys).mean()

    def on_device(given: tuple[Params, PyTree], keys: jax.Array) -> tuple[jax.Array, Params]:
        return jax.value_and_grad(mean)(given[0], keys, given[1])

    return Engine.dividing(len(keys)).mean(on_device, (params, data), keys)


@dataclasses.dataclass(frozen=True)
class Pooled:
    """The trainer for data in one place: ordinary descent, with no clients to protect.

    Attributes:
        optimizer: takes the steps.
        draws: samples in a step, each of a client that is drawn in proportion to its size. The
            devices share them, and the result does not depend on their number.
    """

    optimizer: optax.GradientTransformation
    draws: int = 1

    @property
    def engine(self) -> Engine:
        return Engine.dividing(self.draws)

    def build(self, task: Task) -> Algorithm:
        def loss(params: Params, key: jax.Array, clients: Clients) -> jax.Array:
            client_key, loss_key = jax.random.split(jax.random.fold_in(key, 2**31 - 1))
            count, sizes = len(clients.sizes), clients.sizes.astype(jnp.float32)
            client = jax.random.choice(client_key, count, p=sizes) if count > 1 else 0
            return task.loss(params, self._sample(task, key, *take(clients, client)), loss_key)

        def init(params: Params, clients: Clients) -> TrainState:
            return TrainState(params, self.optimizer.init(params))

        def step(key: jax.Array, state: TrainState, clients: Clients) -> tuple[PyTree, StepInfo]:
            if self.draws == 1:
                found = jax.value_and_grad(loss)(state.params, key, clients)
            else:
                keys = jax.random.split(key, self.draws)
                found = shared_gradient(loss, state.params, keys, clients)
            return apply_gradient(self.optimizer, state, *found)

        return Algorithm(init, step, lambda state: as_models(state.params))

    def _sample(self, task: Task, key: jax.Array, data: PyTree, size: jax.Array) -> Batch:
        return task.sample(key, data, size)


@dataclasses.dataclass(frozen=True)
class SplitBatch(Pooled):
    """For a task whose one sample is a batch of so many `rows`. Accelerators share those."""

    rows: int = 1

    @property
    def engine(self) -> Engine:
        return Engine.splitting(self.rows)

    def _sample(self, task: Task, key: jax.Array, data: PyTree, size: jax.Array) -> Batch:
        return self.engine.split(task.sample(key, data, size), self.rows)


def descend(
    loss: Callable[[Params], jax.Array],
    params: Params,
    rate: PyTree,
    steps: jax.Array | int,
    clip: jax.Array | float = 0.0,
    first_order: bool = False,
) -> Params:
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

    def step(_: jax.Array, params: Params) -> Params:
        grads = jax.grad(loss)(jax.lax.stop_gradient(params) if first_order else params)
        shrink = jax.lax.rsqrt(1 + softness * optax.tree.norm(grads, squared=True))
        return jax.tree.map(lambda p, rate, grad: p - rate * shrink * grad, params, rates, grads)

    return jax.lax.fori_loop(0, steps, step, params)


def annealed(rate: float, steps: int) -> optax.Schedule:
    """Warms up over a twentieth of the steps, then falls to zero along a cosine."""
    share = optax.warmup_cosine_decay_schedule(1 / 25, 1, steps // 20, steps)
    return lambda count: rate * share(count)


def annealed_optimizer(
    kind: Callable[[optax.Schedule], optax.GradientTransformation], rate: float, steps: int
) -> optax.GradientTransformation:
    """An optimiser of that `kind` at an annealed rate, on clipped gradients."""
    return optax.chain(optax.clip_by_global_norm(1.0), kind(annealed(rate, steps)))


def annealed_adam(rate: float, steps: int) -> optax.GradientTransformation:
    return annealed_optimizer(optax.adam, rate, steps)
