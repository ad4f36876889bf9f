"""Daily load profiles, and the cluster that a home assigns itself to (He, 3.3.1 to 3.3.4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.types import Array

_LEAST_SHARE_READ = 0.9


class Profiles(NamedTuple):
    """One home's days, or many homes' along a first axis.

    Attributes:
        values: [days, steps in a day], zero where not `used`.
        used: [days].
    """

    values: Array
    used: Array


class Clusters(NamedTuple):
    """The result of clustering.

    Attributes:
        centroids: [clusters, steps in a day].
        first_centroids: those of the first pass, against which outliers are found.
        percentile: of a home's distances to them, above which a day is an outlier.
    """

    centroids: jax.Array
    first_centroids: jax.Array
    percentile: jax.Array

    def assign(self, profiles: Profiles) -> jax.Array:
        """The cluster nearest to one home's mean profile, without outliers (eqs. 3.12, 3.13)."""
        values, used = remove_outliers(profiles, self.first_centroids, self.percentile)
        mean = values.sum(0, keepdims=True) / jnp.maximum(used.sum(), 1)
        return squared_distances(mean, self.centroids)[0].argmin()


def weekday_profiles(load: np.ndarray, stop: int, per_day: int, first_slot: int) -> Profiles:
    """The complete days from Monday to Friday before `stop`, each home scaled from 0 to 1.

    A home that has no such day uses its other complete days. A tenth of a day may be missing, and
    is filled with the day's mean.
    """
    count = stop // per_day
    days = load[:, : count * per_day].reshape(len(load), count, per_day)
    read = np.isfinite(days)
    complete = read.mean(2) >= _LEAST_SHARE_READ
    means = np.nansum(days, 2, keepdims=True) / np.maximum(read.sum(2, keepdims=True), 1)
    days = np.where(read, days, means.astype(days.dtype))
    weekdays = complete & ((first_slot // per_day + np.arange(count)) % 7 < 5)
    used = np.where(weekdays.any(1, keepdims=True), weekdays, complete)
    low = np.fmin.reduce(load[:, :stop], 1, initial=np.inf)[:, None, None]
    span = np.fmax.reduce(load[:, :stop], 1, initial=-np.inf)[:, None, None] - low
    scaled = np.divide(days - low, span, np.zeros_like(days), where=used[..., None] & (span > 0))
    return Profiles(scaled, used)


def squared_distances(values: jax.Array, centroids: jax.Array) -> jax.Array:
    """[days, clusters] (eq. 3.6)."""
    return jnp.sum((values[:, None] - centroids[None]) ** 2, axis=-1)


def remove_outliers(
    profiles: Profiles, centroids: jax.Array, percentile: jax.Array | float
) -> Profiles:
    """Drops one home's days that lie furthest from their nearest centroid (algorithm 3.3)."""
    distances = jnp.sqrt(squared_distances(profiles.values, centroids).min(1))
    known = jnp.where(profiles.used, distances, jnp.nan)
    # No day lies between the interpolated percentile and the lower one, which has no rounding.
    used = profiles.used & (distances <= jnp.nanpercentile(known, percentile, method="lower"))
    return Profiles(profiles.values * used[:, None], used)
