"""`fit` and its two halves: a task says what is learned, and a trainer says how."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common import hardware
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.parallel import Clients, Engine, take
from meterax.common.training.loop import Monitor, Record, claim, train
from meterax.common.types import Array, Batch, Params, PyTree

_EVALUATION_BATCHES, _VALIDATIONS = 16, 20

Settings = TypeVar("Settings")


class Task:
    """Says what is learned, for one client. Every method is pure, and runs under `jit`.

    `data` is that client's part of `Clients.data`, and `size` its number of examples.
    """

    def init(self, key: jax.Array) -> Params:
        """Makes the parameters to start from."""
        raise NotImplementedError

    def sample(self, key: jax.Array, data: PyTree, size: jax.Array) -> Batch:
        """Draws a batch to train on."""
        raise NotImplementedError

    def loss(self, params: Params, batch: Batch, key: jax.Array) -> jax.Array:
        """Returns the scalar that training lowers."""
        raise NotImplementedError

    def evaluate(self, params: Params, data: PyTree, size: jax.Array) -> jax.Array:
        """Returns the validation loss, or NaN if the client has no validation data.

        A vector holds the losses of several ways to use the model, of which the best counts. By
        default it is the loss on always the same batches, which suits held-out clients.
        """
        keys = jax.random.split(jax.random.key(0), (_EVALUATION_BATCHES, 2))
        return hardware.over_rows(
            lambda k: self.loss(params, self.sample(k[0], data, size), k[1]), keys
        ).mean()

    def episode(self, key: jax.Array, data: PyTree, size: jax.Array) -> tuple[Batch, Batch]:
        """Draws a batch to adapt on and one to be scored on, for meta-learning."""
        support, query = jax.random.split(key)
        return self.sample(support, data, size), self.sample(query, data, size)


class Algorithm(NamedTuple):
    """Holds the pure functions that `train` drives.

    Attributes:
        init: `init(params, clients) -> state`.
        step: `step(key, state, clients) -> (state, info)`, one step or round.
        models: `models(state)`, parameters with a first axis of one or more models.
    """

    init: Callable[[Params, Clients], PyTree]
    step: Callable[[jax.Array, PyTree, Clients], tuple[PyTree, PyTree]]
    models: Callable[[PyTree], Params]


class Trainer(Protocol):
    """Says how a task is learned, as `Pooled`, `Federated` and `MetaLearning` do."""

    @property
    def engine(self) -> Engine:
        """Gives the hardware that holds the clients."""

    def build(self, task: Task) -> Algorithm:
        """Makes an algorithm whose infos have at least a `loss`, and the `updates` behind it."""


@dataclasses.dataclass(frozen=True, eq=False)
class Tunable:
    """Is the trainer `make(**numbers)`, which is compiled once for any values of the numbers.

    `fit` traces the numbers, so `make` must not branch on them.
    """

    make: Callable[..., Trainer]
    numbers: Mapping[str, float]

    @classmethod
    def of(cls, make: Callable[[Settings], Trainer], settings: Settings, *names: str) -> "Tunable":
        """Wraps `make(settings)`, with those fields of the dataclass as the numbers."""
        return cls(
            lambda **numbers: make(dataclasses.replace(settings, **numbers)),  # type: ignore[type-var]
            {name: getattr(settings, name) for name in names},
        )

    @functools.cached_property
    def _trainer(self) -> Trainer:
        return self.make(**self.numbers)

    @property
    def engine(self) -> Engine:
        return self._trainer.engine

    def build(self, task: Task) -> Algorithm:
        return self._trainer.build(task)


class Fit(NamedTuple):
    """Holds the result of `fit`.

    Attributes:
        models: [models, ...], each at its lowest validation loss, or else at the end.
        history: as in `Trained`.
        state: the trainer's last state.
    """

    models: Params
    history: list[Record]
    state: PyTree

    @property
    def params(self) -> Params:
        """Gives the first model, which for most trainers is the only one."""
        return take(self.models, 0)


@dataclasses.dataclass(frozen=True, eq=False)
class Validation:
    """Selects the validation clients, and turns their losses into one for each model.

    Attributes:
        groups: [clients], the model that each uses, where there is one for each group.
        most: clients that validate a shared model, always the same ones.
        cap: a client's loss counts up to this many times the median, so that one cannot choose
            the model of all.
        median: take the median of the clients' losses, not their mean, for clients that may lie.
        reported: `reported(losses, clients)`, what simulated clients say in place of the truth.
    """

    groups: np.ndarray | None = None
    most: int = 1024
    cap: float = math.inf
    median: bool = False
    reported: Callable[[jax.Array, np.ndarray], jax.Array] | None = None

    def arrays(self) -> dict[str, PyTree]:
        """Names the fields of a subclass that are passed to the compiled validation."""
        return {}

    def of_clients(
        self,
        evaluate: Callable[[Params, PyTree, jax.Array], PyTree],
        engine: Engine,
        models: Params,
        clients: Clients,
    ) -> tuple[PyTree, np.ndarray]:
        """Returns what each validation client finds of its model, and that model's number."""
        count, population = len(jax.tree.leaves(models)[0]), len(clients.sizes)
        chosen = np.sort(np.random.default_rng(0).permutation(population)[: max(self.most, count)])
        used = 0 * chosen if count == 1 else chosen if self.groups is None else self.groups[chosen]

        def score(models: Params, data: PyTree, own: tuple[Array, Array]) -> tuple[None, PyTree]:
            return None, evaluate(take(models, own[0]), data, own[1])

        inputs = jnp.asarray(used), jnp.asarray(clients.sizes)[chosen]
        if count == population > 1 and self.groups is None:  # Each model stays where it is.
            own = models, inputs[1]
            found = engine.each(lambda data, x: evaluate(x[0], data, x[1]), clients.data, own)
        else:
            found = engine.run(score, models, clients.data, jnp.asarray(chosen), inputs)[1]
        # A client that chooses a model for itself alone has nobody to lie to.
        return self.reported(found, chosen) if self.reported and count < population else found, used

    def losses(self, task: Task, engine: Engine, models: Params, clients: Clients) -> jax.Array:
        """Returns losses [models, ways], as means over the clients that have validation data."""
        found, used = self.of_clients(task.evaluate, engine, models, clients)
        found, count = found.reshape(len(used), -1), len(jax.tree.leaves(models)[0])
        if self.median and count < len(used):
            own = (np.arange(count)[:, None] == used[None])[..., None]
            return jnp.nanmedian(jnp.where(own, found[None], jnp.nan), 1)
        if count < len(used) and self.cap < math.inf:
            found = jnp.minimum(found, self.cap * jnp.nanmedian(found, 0, keepdims=True))
        known = ~jnp.isnan(found)
        totals = jax.ops.segment_sum(
            jnp.stack([jnp.where(known, found, 0), known], -1), used, count
        )
        return totals[..., 0] / totals[..., 1]


class _Given(NamedTuple):
    """Holds what steps and validations read. As constants, other values would compile again."""

    clients: Clients
    held_out: Clients | None
    numbers: dict[str, jax.Array]
    validation: dict[str, PyTree]


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """Runs `fit`, compiled once for any number of starts and of data sets of one shape.

    `rates` names the settings to lower if training diverges.
    """

    task: Task
    trainer: Trainer
    validation: Validation | None = None
    rates: str = "the learning rate"

    def fit(
        self,
        clients: Clients,
        key: jax.Array,
        steps: int,
        *,
        start: Params = None,
        held_out: Clients | None = None,
        every: int = 0,
        patience: int = 0,
        monitor: Monitor | None = None,
        validate: bool = True,
    ) -> Fit:
        if start is None:
            init_key, key = jax.random.split(key)
            start = self.task.init(init_key)
        engine, algorithm = self.trainer.engine, self._algorithm
        numbers = self.trainer.numbers if isinstance(self.trainer, Tunable) else {}
        arrays = self.validation.arrays() if self.validation else {}
        data = _Given(
            engine.place(clients),
            held_out and engine.place(held_out),
            *engine.replicate(({name: np.float32(x) for name, x in numbers.items()}, arrays)),
        )
        init = jax.jit(lambda *given: self._placed(algorithm.init(*given), data))
        state, best, history = train(
            self._step,
            init(start, data.clients),
            data,
            key,
            steps,
            every or max(1, -(-steps // _VALIDATIONS)),
            self._validate if self.validation and validate else None,
            monitor,
            patience,
        )
        if diverged(history):
            raise MeteraxError(
                f"Training diverged: its updates are not finite. Lower {self.rates}."
            )
        return Fit(
            jax.device_get(algorithm.models(state) if best is None else best), history, state
        )

    @functools.cached_property
    def _algorithm(self) -> Algorithm:
        return self.trainer.build(self.task)

    def _step(self, key: jax.Array, state: PyTree, data: _Given) -> PyTree:
        algorithm = self._algorithm
        if isinstance(self.trainer, Tunable):
            # The first building has given the warnings.
            with warnings.catch_warnings(action="ignore", category=MeteraxWarning):
                algorithm = self.trainer.make(**data.numbers).build(self.task)
        state, info = algorithm.step(key, state, data.clients)
        return self._placed(state, data), info

    def _validate(self, state: PyTree, data: _Given) -> tuple[Params, jax.Array]:
        assert self.validation
        validation = dataclasses.replace(self.validation, **data.validation)
        models, chosen = self._algorithm.models(state), data.held_out or data.clients
        losses = validation.losses(self.task, self.trainer.engine, models, chosen)
        return self._placed(models, data), jnp.nanmin(losses, 1)

    def _placed(self, state: PyTree, data: _Given) -> PyTree:
        shardings = self.trainer.engine.shardings(state, len(data.clients.sizes))
        if all(sharding.is_fully_replicated for sharding in jax.tree.leaves(shardings)):
            return state
        return jax.lax.with_sharding_constraint(state, shardings)


def fit(
    task: Task,
    trainer: Trainer,
    clients: Clients,
    key: jax.Array,
    steps: int,
    *,
    start: Params = None,
    validation: Validation | None = None,
    held_out: Clients | None = None,
    every: int = 0,
    patience: int = 0,
    monitor: Monitor | None = None,
    rates: str = "the learning rate",
) -> Fit:
    """Trains any task with any trainer.

    Args:
        task: what is learned.
        trainer: how.
        clients: the data, as arrays on the host.
        key: fixes the result.
        steps: steps, or federated rounds.
        start: parameters to go on from; by default those of `task.init`.
        validation: keeps each model at its lowest `task.evaluate`. It is on if `held_out` is given.
        held_out: the clients that validate; by default the same ones.
        every: steps between validations; by default a twentieth of them.
        patience: stop after this many validations without a new lowest loss; 0 never stops early.
        monitor: checkpoints and progress.
        rates: what the error tells the user to lower if training diverges.
    """
    monitor = claim(monitor, locals())
    training = Training(task, trainer, validation or (held_out and Validation()), rates)
    return training.fit(
        clients,
        key,
        steps,
        start=start,
        held_out=held_out,
        every=every,
        patience=patience,
        monitor=monitor,
    )


def diverged(history: list[Record]) -> bool:
    """Says whether updates were never finite, or stopped being so before any model was kept."""
    tried = [record for record in history if record["updates"] or record.get("dropped")]
    stuck = [not record["updates"] for record in tried]
    kept = any(math.isfinite(record.get("validation", math.nan)) for record in history)
    return bool(stuck) and stuck[-1] and (all(stuck) or not kept)
