"""Implements MAML (Finn, Abbeel and Levine 2017; He, eqs. 6.2 to 6.5) for any loss.

It knows nothing of meters. The meta-loss is a mean over tasks where eq. 6.5 has a sum.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common import hardware
from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, Engine, as_models
from meterax.common.training.descent import StepInfo, TrainState, apply_gradient, descend
from meterax.common.training.fitting import Algorithm, Task, Trainer
from meterax.common.types import Batch, Params, PyTree
from meterax.federated.algorithms.fedavg import fedavg
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation, sample_cohort


class Episode(NamedTuple):
    """Holds a task's batch to adapt on and its batch to be scored on; or many along an axis."""

    support: Batch
    query: Batch


@dataclasses.dataclass(frozen=True)
class MAML:
    """Learns a start from which a few gradient steps suit a new task. Its methods are pure.

    Attributes:
        loss: `loss(params, batch)`, a scalar.
        optimizer: of the outer loop.
        inner_rate: α, the learning rate of the inner loop. Or a function from the parameters to a
            tree of rates, through which the rates can be learned too.
        inner_steps: J. With none, this is ordinary training on the queries.
        first_order: leave out the second derivatives.
        inner_clip: a smooth limit on the norm of an inner gradient; 0 for none.
        block: tasks under one `vmap`; by default all. On a CPU, 1 suits all but tiny networks.
    """

    loss: Callable[[Params, Batch], jax.Array]
    optimizer: optax.GradientTransformation
    inner_rate: float | Callable[[Params], Params] = 0.01
    inner_steps: int = 5
    first_order: bool = False
    inner_clip: float = 0.0
    block: int | None = None

    def __post_init__(self) -> None:
        if self.inner_steps < 0:
            raise MeteraxError(f"inner_steps is at least 0, not {self.inner_steps}.")

    def adapt(self, params: Params, support: Batch) -> Params:
        """Returns the parameters for one task (eq. 6.2)."""
        rate = self.inner_rate(params) if callable(self.inner_rate) else self.inner_rate
        schedule = rate, self.inner_steps, self.inner_clip, self.first_order
        return descend(lambda params: self.loss(params, support), params, *schedule)

    def task_loss(self, params: Params, episode: Episode) -> jax.Array:
        """Returns one task's loss on its query, after it has adapted."""
        return self.loss(self.adapt(params, episode.support), episode.query)

    def meta_loss(self, params: Params, episodes: Episode) -> jax.Array:
        """Returns the mean loss over tasks (eq. 6.4)."""
        return self._over_tasks(functools.partial(self.task_loss, params), episodes)

    def init(self, params: Params) -> TrainState:
        return TrainState(params, self.optimizer.init(params))

    def step(self, state: TrainState, episodes: Episode) -> tuple[TrainState, StepInfo]:
        """Takes one step of the outer loop (eq. 6.5)."""
        loss, grads = (
            self._over_tasks(
                functools.partial(jax.value_and_grad(self.task_loss), state.params), episodes
            )
            if self.block
            else jax.value_and_grad(self.meta_loss)(state.params, episodes)
        )
        return apply_gradient(self.optimizer, state, loss, grads)

    def _over_tasks(self, function: Callable[[Episode], Params], episodes: Episode) -> Params:
        if self.block is None:
            found = jax.vmap(function)(episodes)
        else:
            found = jax.lax.map(
                function, episodes, batch_size=self.block if self.block > 1 else None
            )
        return jax.tree.map(lambda leaf: leaf.mean(0), found)


@dataclasses.dataclass(frozen=True)
class AdaptingTask(Task):
    """Samples episodes of a `task`, and has its loss on the query after adapting to the support."""

    task: Task
    maml: MAML

    def init(self, key: jax.Array) -> Params:
        return self.task.init(key)

    def sample(self, key: jax.Array, data: PyTree, size: jax.Array) -> Episode:
        """Gives each of the two batches a key for its loss."""
        keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1))
        return Episode(*zip(self.task.episode(key, data, size), keys, strict=True))

    def loss(self, params: Params, batch: Episode, key: jax.Array) -> jax.Array:
        return self.maml.task_loss(params, batch)

    def evaluate(self, params: Params, data: PyTree, size: jax.Array) -> jax.Array:
        return self.task.evaluate(params, data, size)


@dataclasses.dataclass(frozen=True)
class MetaLearning:
    """Trains by MAML with each client as a task, on its `Task.episode`.

    The devices share a step's tasks.

    Attributes:
        optimizer: of the outer loop.
        tasks: clients in a step; all of them, if there are no more.
        by_size: draw them with replacement and in proportion to their size, not evenly.
        inner_rate, inner_steps, first_order, inner_clip, block: as in `MAML`.
    """

    optimizer: optax.GradientTransformation
    tasks: int
    by_size: bool = False
    inner_rate: float | Callable[[Params], Params] = 0.01
    inner_steps: int = 5
    first_order: bool = False
    inner_clip: float = 0.0
    block: int | None = None

    @property
    def engine(self) -> Engine:
        devices = jax.local_devices()[: self.tasks]
        share = -(-self.tasks // len(devices)) if hardware.on_cpu() else None
        return Engine(self.block or share, devices)

    def build(self, task: Task) -> Algorithm:
        adapting = self.adapting(task)

        def gradient(params: Params, data: PyTree, own: tuple[jax.Array, jax.Array]) -> PyTree:
            episode = adapting.sample(own[0], data, own[1])
            return jax.value_and_grad(adapting.maml.task_loss)(params, episode), None

        def step(key: jax.Array, state: TrainState, clients: Clients) -> tuple[PyTree, StepInfo]:
            population = len(clients.sizes)
            count = min(self.tasks, population)
            keys = jax.random.split(key, count + 1)
            if self.by_size and count < population:
                rows = jax.random.choice(keys[0], population, (count,), p=1.0 * clients.sizes)
            else:
                rows = sample_cohort(keys[0], np.zeros(population, int), np.array([count]))
            inputs = keys[1:], jnp.asarray(clients.sizes)[rows]
            total = self.engine.run(gradient, state.params, clients.data, rows, inputs)[0]
            state, info = apply_gradient(self.optimizer, state, *optax.tree.scale(1 / count, total))
            return state, StepInfo(*(count * part for part in info))

        return Algorithm(
            lambda params, _: adapting.maml.init(params), step, lambda s: as_models(s.params)
        )

    def federated(self, federation: Federation) -> Trainer:
        """Returns the same trainer for clients that keep their data, and send meta-gradients."""
        return _FederatedMAML(self, federation)

    def adapting(self, task: Task) -> "AdaptingTask":
        """Returns the task whose loss is that of `task` after the inner loop, for any trainer."""
        inner = self.inner_rate, self.inner_steps, self.first_order, self.inner_clip, self.block
        maml = MAML(lambda params, keyed: task.loss(params, *keyed), self.optimizer, *inner)
        return AdaptingTask(task, maml)


@dataclasses.dataclass(frozen=True)
class _FederatedMAML:
    meta: MetaLearning
    federation: Federation

    @property
    def engine(self) -> Engine:
        return self.federation.engine

    def build(self, task: Task) -> Algorithm:
        adapting = self.meta.adapting(task)
        # One step at rate 1 makes a client's change its meta-gradient.
        local = LocalTraining(adapting.loss, adapting.sample, optax.sgd(1))
        return fedavg(local, self.federation, self.meta.optimizer)
