"""Simulated clients that misbehave: they send bad updates, or learn from bad measurements."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_choice
from meterax.common.types import Params, PyTree

UPDATE_FAULTS, DATA_FAULTS = ("sign_flip", "noise"), ("scaled_readings", "stuck")

_FACTOR = 10.0


@dataclasses.dataclass(frozen=True)
class Faults:
    """A fixed share of the clients, drawn by `seed`, of whom the server is told nothing.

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
        """[clients], who is faulty. A larger share holds a smaller one."""
        count = min(max(round(self.share * population), self.share > 0), population - 1)
        return np.random.default_rng([self.seed, 1]).permutation(population) < count

    def corrupt_update(self, key: jax.Array, delta: Params, faulty: jax.Array) -> Params:
        wrong = optax.tree.scale(-_FACTOR, delta)
        if self.kind == "noise":
            noise = optax.tree.random_like(jax.random.fold_in(key, 2**31 - 2), delta)
            wrong = optax.tree.scale(optax.tree.norm(wrong) / optax.tree.norm(noise), noise)
        return optax.tree.where(faulty, wrong, delta) if self.kind in UPDATE_FAULTS else delta

    def corrupt_reports(self, losses: jax.Array, faulty: np.ndarray) -> jax.Array:
        """Validation losses [judges, ...]: the liars praise bad models, or give any number."""
        if self.kind not in UPDATE_FAULTS:
            return losses
        wrong = _FACTOR / jnp.maximum(losses, 1e-6)
        if self.kind == "noise":  # The digits of the true loss make a new draw for every model.
            wrong = _FACTOR * losses * (1e5 * losses % 1)
        return jnp.where(faulty.reshape(-1, *(1,) * (losses.ndim - 1)), wrong, losses)

    def corrupt_series(self, series: np.ndarray, faulty: np.ndarray, period: int) -> np.ndarray:
        """Series [clients, time] of whole periods, with a random half of the faulty ones' spoiled.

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
    """A client's data under `Faults`. `LocalTraining` unwraps it, and corrupts the update."""

    data: PyTree
    faults: Faults
    faulty: jax.Array


def honest(data: PyTree) -> PyTree:
    """The data for training whose result a client keeps to itself."""
    return data.data if isinstance(data, Misbehaving) else data
