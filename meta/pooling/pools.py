"""Every window of every home under one number, and pools as lists of those numbers.

In customer data pooling (Yang and Youn, eq. 1), all of a home's windows belong to one pool.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import Window
from meterax.common.training.draws import quick_uniform
from meterax.common.types import Array
from meterax.forecasting.clusters import Clusters, Profiles
from meterax.forecasting.networks.base import Covariates, ForecastNetwork
from meterax.forecasting.networks.scales import Scale
from meterax.forecasting.task import ForecastTask

_NO_OUTLIERS = 100.0


def has_window(load: np.ndarray, lookback: int) -> np.ndarray:
    """[homes, time]: where there is a reading, and half of the past before it."""
    read = np.isfinite(load)
    before = np.cumsum(read, 1, np.int32) - read
    before[:, lookback:] -= before[:, :-lookback].copy()
    return read & (2 * before >= lookback)


class PoolWindow(NamedTuple):
    window: Window
    scale: Scale
    home: jax.Array
    covariates: Covariates | None


class WindowTable(NamedTuple):
    """A window's number is the place of its origin in `series`, read row by row.

    Attributes:
        series: [homes, time], with a gap in front that keeps the homes apart.
        scale: [homes], of the training span.
        stop: the column where training ends.
        first_slot: the slot of column 0.
        covariates: [homes × time, n], beside `series`.
    """

    series: Array
    scale: Scale
    stop: Array
    first_slot: Array
    covariates: Array = None

    @classmethod
    def of(
        cls, task: ForecastTask, load: np.ndarray, stop: int, covariates: np.ndarray | None = None
    ) -> "WindowTable":
        gap = max(task.network.lookback, task.network.horizon)
        if covariates is not None:
            covariates = np.pad(covariates, ((0, 0), (gap, 0), (0, 0)), constant_values=np.nan)
            covariates = covariates.reshape(-1, covariates.shape[2])
        series = np.pad(load, ((0, 0), (gap, 0)), constant_values=np.nan)
        return cls(
            series, task.homes(load, stop).data.scale, stop + gap, task.first_slot - gap, covariates
        )

    def numbers(self, lookback: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the training and the validation windows."""
        numbers = np.flatnonzero(has_window(self.series, lookback)).astype(np.int32)
        training = numbers % self.series.shape[1] < self.stop
        return numbers[training], numbers[~training]

    def home(self, numbers: Array) -> Array:
        return numbers // self.series.shape[1]

    def example(self, model: ForecastNetwork, number: jax.Array) -> PoolWindow:
        """A training window sees nothing of the validation days."""
        home, length = self.home(number), self.series.shape[1]
        start = home * length
        stop = start + jnp.where(number - start < self.stop, self.stop, length)
        leads = jnp.arange(model.horizon)
        series = self.series.ravel()
        scale = Scale(*(jnp.asarray(part)[home] for part in self.scale))
        window, covariates = model.gather(
            series, self.covariates, number, leads, stop, self.first_slot - start
        )
        return PoolWindow(window, scale, home, covariates)

    def examples(self, model: ForecastNetwork, numbers: jax.Array) -> PoolWindow:
        return jax.vmap(lambda number: self.example(model, number))(numbers)


class Pools(NamedTuple):
    """`numbers` holds each pool's `sizes` windows from its `starts`, in random order."""

    numbers: Array
    starts: Array
    sizes: Array

    @classmethod
    def of(cls, numbers: np.ndarray, labels: np.ndarray, count: int) -> "Pools":
        mixed = np.random.default_rng(0).permutation(len(numbers))
        sizes = np.bincount(labels, minlength=count).astype(np.int32)
        ordered = numbers[mixed[np.argsort(labels[mixed], kind="stable")]]
        # One more, so that an empty pool at the end has something to point at.
        return cls(np.append(ordered, np.int32(0)), np.cumsum(sizes) - sizes, sizes)

    def merged(self) -> "Pools":
        return Pools(self.numbers, self.starts[:1], self.sizes.sum(keepdims=True))

    def only(self, pools: np.ndarray) -> "Pools":
        labels = np.repeat(np.arange(len(self.sizes)), self.sizes)
        kept = np.isin(labels, pools)
        return Pools.of(
            np.asarray(self.numbers[:-1])[kept], np.searchsorted(pools, labels[kept]), len(pools)
        )

    def draw(
        self, key: jax.Array, pool: Array, count: int, part: tuple[float, float] = (0, 1)
    ) -> jax.Array:
        """Numbers from a pool, or from the `part` of it between two shares."""
        return self.at(pool, part[0] + (part[1] - part[0]) * quick_uniform(key, (count,)))

    def at(self, pool: Array, shares: jax.Array) -> jax.Array:
        size = self.sizes[pool]
        return self.numbers[self.starts[pool] + jnp.minimum((shares * size).astype(int), size - 1)]


def pool_at_random(homes: int, count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(homes) % count


def pool_by_profile(
    profiles: Profiles, how: str, count: int, seed: int
) -> tuple[np.ndarray, Clusters]:
    """Each home's pool by its mean day, with `ahc` or `kmeans`; and how a new home finds one."""
    from sklearn.cluster import AgglomerativeClustering

    means = profiles.values.sum(1) / np.maximum(profiles.used.sum(1, keepdims=True), 1)
    if how == "ahc" and count > 1:
        labels = AgglomerativeClustering(count).fit_predict(means)
    else:
        labels = np.unique(k_means(means, count, seed)[1], return_inverse=True)[1]
    centroids = np.stack([means[labels == pool].mean(0) for pool in range(labels.max() + 1)])
    return labels, Clusters(centroids, centroids, np.float32(_NO_OUTLIERS))  # type: ignore[arg-type]


def k_means(points: np.ndarray, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Centroids and labels; fewer if there are not `count` different points."""
    from sklearn.cluster import KMeans

    count = min(count, len(np.unique(points, axis=0)))
    found = KMeans(count, n_init=4, random_state=seed).fit(points)
    return found.cluster_centers_, found.labels_
