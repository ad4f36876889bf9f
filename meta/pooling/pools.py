"""Every window of every home under one number, and pools as lists of those numbers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import Window, gather_window
from meterax.common.training.draws import quick_uniform
from meterax.forecasting.base import ForecastNetwork
from meterax.forecasting.scales import Scale
from meterax.forecasting.task import Task


def has_window(load: np.ndarray, lookback: int) -> np.ndarray:
    """[homes, time]: where there is a reading, and half of the past before it."""
    read = np.isfinite(load)
    before = np.cumsum(read, 1, np.int32) - read
    before[:, lookback:] -= before[:, :-lookback].copy()
    return read & (2 * before >= lookback)


class Example(NamedTuple):
    window: Window
    scale: Scale
    home: jax.Array


class Windows(NamedTuple):
    """A window's number is the place of its origin in `series`, read row by row.

    Attributes:
        series: [homes, time], with a gap in front that keeps the homes apart.
        scale: [homes], of the training span.
        stop: the column where training ends.
        first_slot: the slot of column 0.
    """

    series: Any
    scale: Scale
    stop: Any
    first_slot: Any

    @classmethod
    def of(cls, task: Task, load: np.ndarray, stop: int) -> "Windows":
        gap = max(task.network.lookback, task.network.horizon)
        series = np.pad(load, ((0, 0), (gap, 0)), constant_values=np.nan)
        return cls(series, task.homes(load, stop)[0].scale, stop + gap, task.first_slot - gap)

    def numbers(self, lookback: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the training and the validation windows."""
        numbers = np.flatnonzero(has_window(self.series, lookback)).astype(np.int32)
        training = numbers % self.series.shape[1] < self.stop
        return numbers[training], numbers[~training]

    def home(self, numbers: Any) -> Any:
        return numbers // self.series.shape[1]

    def example(self, model: ForecastNetwork, number: jax.Array) -> Example:
        """A training window sees nothing of the validation days."""
        home, length = self.home(number), self.series.shape[1]
        start = home * length
        stop = start + jnp.where(number - start < self.stop, self.stop, length)
        leads = jnp.arange(model.horizon)
        series = self.series.ravel()
        window = gather_window(series, number, model.lookback, leads, stop, self.first_slot - start)
        return Example(window, Scale(*(jnp.asarray(part)[home] for part in self.scale)), home)

    def examples(self, model: ForecastNetwork, numbers: jax.Array) -> Example:
        return jax.vmap(lambda number: self.example(model, number))(numbers)


class Pools(NamedTuple):
    """`numbers` holds each pool's `sizes` windows from its `starts`, in random order."""

    numbers: Any
    starts: Any
    sizes: Any

    @classmethod
    def of(cls, numbers: np.ndarray, labels: np.ndarray, count: int) -> "Pools":
        mixed = np.random.default_rng(0).permutation(len(numbers))
        sizes = np.bincount(labels, minlength=count).astype(np.int32)
        ordered = numbers[mixed[np.argsort(labels[mixed], kind="stable")]]
        # One more, so that an empty pool at the end has something to point at.
        return cls(np.append(ordered, np.int32(0)), np.cumsum(sizes) - sizes, sizes)

    def merged(self) -> "Pools":
        return Pools(self.numbers, self.starts[:1], self.sizes.sum(keepdims=True))

    def draw(
        self, key: jax.Array, pool: Any, count: int, part: tuple[float, float] = (0, 1)
    ) -> jax.Array:
        """Numbers from a pool, or from the `part` of it between two shares."""
        return self.at(pool, part[0] + (part[1] - part[0]) * quick_uniform(key, (count,)))

    def at(self, pool: Any, shares: jax.Array) -> jax.Array:
        size = self.sizes[pool]
        return self.numbers[self.starts[pool] + jnp.minimum((shares * size).astype(int), size - 1)]
