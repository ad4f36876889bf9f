"""What one client holds, and how it trains a model (He, eq. 3.15), honestly or with faults."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.blocks import for_loops
from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients
from meterax.common.settings import check_choice
from meterax.common.types import Batch, Params, PyTree

UPDATE_FAULTS, DATA_FAULTS = ("sign_flip", "noise"), ("scaled_readings", "stuck")
# Unrolled, XLA passes weights from step to step without copies, but compiles for longer.
MOST_UNROLLED = 5
_FACTOR = 10.0

Sample = Callable[[jax.Array, PyTree, jax.Array], Batch]


def stack_clients(datasets: Sequence[PyTree]) -> Clients:
    """Stacks one tree of [examples, ...] arrays for each client, padded to the longest."""
    lengths = [{len(leaf) for leaf in jax.tree.leaves(dataset)} for dataset in datasets]
    if not lengths or any(len(found) != 1 for found in lengths):
        raise MeteraxError("Give one or more clients, each with arrays of one number of examples.")
    sizes = np.array([found.pop() for found in lengths], np.int32)

    def stack(*leaves: np.ndarray) -> np.ndarray:
        first = np.asarray(leaves[0])
        padded = np.zeros((len(leaves), sizes.max(), *first.shape[1:]), first.dtype)
        for row, leaf in zip(padded, leaves, strict=True):
            row[: len(leaf)] = leaf
        return padded

    return Clients(jax.tree.map(stack, *datasets), sizes)


def sample_rows(batch_size: int) -> Sample:
    """Draws batches, with replacement, from data that `stack_clients` made; never from padding."""

    def sample(key: jax.Array, data: PyTree, size: jax.Array) -> PyTree:
        rows = jax.random.randint(key, (batch_size,), 0, size)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[rows], data)

    return sample


class LocalUpdate(NamedTuple):
    """Holds a client's change to the model, and its mean loss. Both are zero unless `finite`."""

    delta: Params
    loss: jax.Array
    finite: jax.Array


@dataclasses.dataclass(frozen=True)
class LocalTraining:
    """Trains a model in one client. Its methods are pure functions of one client.

    Attributes:
        loss: `loss(params, batch, key)`, a scalar.
        sample: `sample(key, data, size)`, one batch of a client's data.
        optimizer: the client's optimiser.
        steps: batches in a round.
    """

    loss: Callable[[Params, Batch, jax.Array], jax.Array]
    sample: Sample
    optimizer: optax.GradientTransformation
    steps: int = 1

    def update(self, params: Params, data: PyTree, size: jax.Array, key: jax.Array) -> LocalUpdate:
        """Takes the `steps` from `params` with a fresh optimiser, on one client's data."""
        return self.resume(params, self.optimizer.init(params), data, size, key)[0]

    def resume(
        self, params: Params, opt_state: PyTree, data: PyTree, size: jax.Array, key: jax.Array
    ) -> tuple[LocalUpdate, PyTree]:
        """Trains with an optimiser state that the client keeps, and returns the new one too."""
        if isinstance(data, Misbehaving):
            update, opt_state = self.resume(params, opt_state, data.data, size, key)
            delta = data.faults.corrupt_update(key, update.delta, data.faulty)
            return update._replace(delta=delta), opt_state
        chex.assert_rank(size, 0)
        trained, new_state, loss = self._descend(params, opt_state, data, size, key)
        delta = jax.tree.map(jnp.subtract, trained, params)
        finite = jnp.isfinite(loss + optax.tree.vdot(delta, delta))
        delta, loss = jax.tree.map(lambda leaf: jnp.where(finite, leaf, 0), (delta, loss))
        return LocalUpdate(delta, loss, finite), optax.tree.where(finite, new_state, opt_state)

    def _descend(
        self, params: Params, opt_state: PyTree, data: PyTree, size: jax.Array, key: jax.Array
    ) -> tuple[Params, PyTree, jax.Array]:
        """Returns the parameters and the optimiser's state after the steps, and the mean loss."""
        sample_keys, loss_keys = jax.random.split(key, (2, self.steps))
        few = self.steps <= MOST_UNROLLED

        def sample(key: jax.Array) -> Batch:
            return self.sample(key, data, size)

        def step(carry: tuple[Params, PyTree], inputs: PyTree) -> tuple[PyTree, jax.Array]:
            (current, state), (draw, loss_key) = carry, inputs
            batch = draw if few else sample(draw)
            loss, grads = jax.value_and_grad(self.loss)(current, batch, loss_key)
            updates, state = self.optimizer.update(grads, state, current)
            return (optax.apply_updates(current, updates), state), loss

        # A few batches are quicker to draw together, but many would fill the memory.
        draws = jax.vmap(sample)(sample_keys) if few else sample_keys, loss_keys
        start, first = (params, opt_state), jax.tree.map(lambda x: x[0], draws)
        if self.steps == 1:  # Under `vmap`, a scan would give each client a copy of the weights.
            end, losses = step(start, first)
        else:
            end, losses = jax.lax.scan(for_loops(step, start, first), start, draws, unroll=few)
        return end[0], end[1], losses.mean()


@dataclasses.dataclass(frozen=True)
class Faults:
    """Makes a fixed share of the simulated clients misbehave. The server is not told which.

    Attributes:
        share: of the clients.
        kind: `sign_flip` reverses a client's update and makes it ten times as large. `noise` puts
            Gaussian noise of that size in its place. Both lie about their validation loss too.
            `scaled_readings` and `stuck` spoil the data that `corrupt_series` is given.
        seed: which clients they are.
    """

    share: float
    kind: str = "sign_flip"
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("fault", self.kind, UPDATE_FAULTS + DATA_FAULTS)
        if not 0 <= self.share < 1:
            raise MeteraxError(f"--faulty is a share from 0 to below 1, not {self.share}.")

    def chosen(self, population: int) -> np.ndarray:
        """Marks the faulty ones among so many clients. A larger share holds a smaller one."""
        count = min(max(round(self.share * population), self.share > 0), population - 1)
        return np.random.default_rng([self.seed, 1]).permutation(population) < count

    def corrupt_update(self, key: jax.Array, delta: Params, faulty: jax.Array) -> Params:
        wrong = optax.tree.scale(-_FACTOR, delta)
        if self.kind == "noise":
            noise = optax.tree.random_like(jax.random.fold_in(key, 2**31 - 2), delta)
            wrong = optax.tree.scale(optax.tree.norm(wrong) / optax.tree.norm(noise), noise)
        return optax.tree.where(faulty, wrong, delta) if self.kind in UPDATE_FAULTS else delta

    def corrupt_reports(self, losses: jax.Array, faulty: np.ndarray) -> jax.Array:
        """Falsifies validation losses [clients, ...]. Liars praise bad models, or say anything."""
        if self.kind not in UPDATE_FAULTS:
            return losses
        wrong = _FACTOR / jnp.maximum(losses, 1e-6)
        if self.kind == "noise":  # The digits of the true loss make a new draw for every model.
            wrong = _FACTOR * losses * (1e5 * losses % 1)
        return jnp.where(faulty.reshape(-1, *(1,) * (losses.ndim - 1)), wrong, losses)

    def corrupt_series(self, series: np.ndarray, faulty: np.ndarray, period: int) -> np.ndarray:
        """Spoils a random half of the periods in the faulty rows of `series` [clients, time].

        `scaled_readings` makes a period ten times too large, and `stuck` repeats its first value.
        A fault of the whole series would teach nothing: each client scales its own data.
        """
        if self.kind not in DATA_FAULTS:
            return series
        periods = series[faulty].reshape(faulty.sum(), series.shape[1] // period, period)
        spoiled = np.random.default_rng([self.seed, 2]).random((*periods.shape[:2], 1)) < 0.5
        wrong = (
            _FACTOR * periods if self.kind == "scaled_readings" else periods[..., :1] + 0 * periods
        )
        series = series.copy()
        series[faulty] = np.where(spoiled, wrong, periods).reshape(-1, series.shape[1])
        return series


class Misbehaving(NamedTuple):
    """Wraps a client's data under `Faults`. `LocalTraining` then corrupts the update."""

    data: PyTree
    faults: Faults
    faulty: jax.Array


def honest(data: PyTree) -> PyTree:
    """Gives a client's data without its `Faults`, for training whose result it keeps to itself."""
    return data.data if isinstance(data, Misbehaving) else data
