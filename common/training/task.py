"""The two halves of any training: a task says what is learned, and a trainer how."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from meterax.common import hardware
from meterax.common.parallel import Clients, Engine
from meterax.common.types import Batch, Params, PyTree

_EVALUATION_BATCHES = 16


class Task:
    """What is learned, written for one client. Every method is pure, and runs under `jit`.

    `data` is that client's part of `Clients.data`, and `size` its number of examples.
    """

    def init(self, key: jax.Array) -> Params:
        """Parameters to start from."""
        raise NotImplementedError

    def sample(self, key: jax.Array, data: PyTree, size: jax.Array) -> Batch:
        """A batch to train on."""
        raise NotImplementedError

    def loss(self, params: Params, batch: Batch, key: jax.Array) -> jax.Array:
        """The scalar that training lowers."""
        raise NotImplementedError

    def evaluate(self, params: Params, data: PyTree, size: jax.Array) -> jax.Array:
        """The validation loss; NaN if the client has nothing to judge by.

        A vector holds the losses of several ways to use the model, of which the best counts. By
        default it is the loss on always the same batches, which suits held-out clients.
        """
        keys = jax.random.split(jax.random.key(0), (_EVALUATION_BATCHES, 2))
        return hardware.over_rows(
            lambda k: self.loss(params, self.sample(k[0], data, size), k[1]), keys
        ).mean()

    def episode(self, key: jax.Array, data: PyTree, size: jax.Array) -> tuple[Batch, Batch]:
        """For meta-learning: a batch to adapt on, and one to be judged on."""
        support, query = jax.random.split(key)
        return self.sample(support, data, size), self.sample(query, data, size)


class Algorithm(NamedTuple):
    """Pure functions that `train` can drive.

    Attributes:
        init: `init(params, clients) -> state`.
        step: `step(key, state, clients) -> (state, info)`, one step or round.
        models: `models(state)`, parameters with a first axis of one or more models.
    """

    init: Callable[[Params, Clients], PyTree]
    step: Callable[[jax.Array, PyTree, Clients], tuple[PyTree, PyTree]]
    models: Callable[[PyTree], Params]


class Trainer(Protocol):
    """How a task is learned: `Pooled`, `federated.Federated`, `meta.MetaLearning` or your own."""

    @property
    def engine(self) -> Engine:
        """The hardware that holds the clients."""

    def build(self, task: Task) -> Algorithm:
        """Its infos have at least a `loss`, and the `updates` behind it."""
