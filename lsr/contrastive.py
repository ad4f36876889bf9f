"""Contrastive learning with a momentum twin and a queue (He, 4.4; MoCo by K. He et al. 2020)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.parallel import Clients, Engine, as_models, take
from meterax.common.training.descent import TrainState, apply_gradient
from meterax.common.training.task import Algorithm
from meterax.common.types import Array, Params, PyTree


class Twin(NamedTuple):
    """The key encoder's parameters, and the keys [size, embedding] that it made, oldest first."""

    params: Params
    queue: jax.Array


def start_twin(key: jax.Array, params: Params, size: int, embedding: int) -> Twin:
    queue = jax.random.normal(key, (size, embedding))
    return Twin(params, queue / jnp.linalg.norm(queue, axis=1, keepdims=True))


def advance_twin(twin: Twin, params: Params, keys: jax.Array, momentum: float) -> Twin:
    """Follows the query encoder's `params` (eq. 4.21); `keys` push out the oldest (eq. 4.18)."""
    queue = jnp.concatenate([twin.queue, keys])[len(keys) :]
    return Twin(optax.incremental_update(params, twin.params, 1 - momentum), queue)


def info_nce(
    queries: jax.Array, keys: jax.Array, queue: jax.Array | None, temperature: float
) -> tuple[jax.Array, jax.Array]:
    """Eq. 4.20, and the share of queries that are nearest to their own key.

    Without a queue, the other keys of the batch are the negatives.
    """
    keys = jax.lax.stop_gradient(keys)
    own = jnp.sum(queries * keys, 1)
    if queue is None:
        others = jnp.where(jnp.eye(len(keys), dtype=bool), -jnp.inf, queries @ keys.T)
    else:
        others = queries @ queue.T
    logits = jnp.concatenate([own[:, None], others], 1) / temperature
    return jnp.mean(jax.nn.logsumexp(logits, 1) - logits[:, 0]), jnp.mean(own > others.max(1))


class ContrastState(NamedTuple):
    variables: Params
    opt_state: optax.OptState
    twin: Twin


class ContrastInfo(NamedTuple):
    """A `StepInfo`, and the share of queries that found their own key."""

    loss: Array
    updates: Array
    dropped: Array
    matched: Array


@dataclasses.dataclass(frozen=True)
class MomentumContrast:
    """The pooled trainer of a task with a `joint_loss`. It starts from variables and a `Twin`.

    Accelerators share the `rows` of a batch.
    """

    optimizer: optax.GradientTransformation
    encoder_only: bool = False
    rows: int = 1

    @property
    def engine(self) -> Engine:
        return Engine.splitting(self.rows)

    def build(self, task: Any) -> Algorithm:
        def init(start: tuple[Params, Twin], clients: Clients) -> ContrastState:
            return ContrastState(start[0], self.optimizer.init(start[0]["params"]), start[1])

        def step(
            key: jax.Array, state: ContrastState, clients: Clients
        ) -> tuple[PyTree, ContrastInfo]:
            batch = self.engine.split(task.sample(key, *take(clients, 0)), self.rows)
            params = state.variables["params"]

            def loss(params: Params) -> tuple[jax.Array, PyTree]:
                variables = state.variables | {"params": params}
                return task.joint_loss(variables, batch, state.twin, self.encoder_only)

            grads, found = jax.grad(loss, has_aux=True)(params)
            (moved, opt_state), info = apply_gradient(
                self.optimizer, TrainState(params, state.opt_state), found.loss, grads
            )
            if self.encoder_only:  # Weight decay would wear down the generator before its turn.
                moved = params | {"encoder": moved["encoder"]}
            twin = advance_twin(
                state.twin, params["encoder"], found.keys, task.sampler.settings.momentum
            )
            after = ContrastState(found.variables | {"params": moved}, opt_state, twin)
            return optax.tree.where(info.updates, after, state), ContrastInfo(*info, found.matched)

        return Algorithm(init, step, lambda state: as_models(state.variables))
