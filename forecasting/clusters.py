"""Clusters homes by federated K-means over their daily profiles (He, 3.3).

The messages are not private: a client's `J / V` plus the centroid is its mean profile in that
cluster. Where the thesis is silent: an empty cluster keeps its centroid; the random start is the
mean profiles of different clients; and iteration ends when no centroid moves by `tolerance`.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients
from meterax.common.training.loop import Record
from meterax.common.types import Array
from meterax.federated.federation import Federation, count_bytes
from meterax.federated.rounds import Client, ClientUpdate, Round, RoundState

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
        """Gives cluster nearest to one home's mean profile, without outliers (eqs. 3.12, 3.13)."""
        values, used = remove_outliers(profiles, self.first_centroids, self.percentile)
        mean = values.sum(0, keepdims=True) / jnp.maximum(used.sum(), 1)
        return squared_distances(mean, self.centroids)[0].argmin()


def weekday_profiles(load: np.ndarray, stop: int, per_day: int, first_slot: int) -> Profiles:
    """Returns the complete days from Monday to Friday before `stop`, each home scaled from 0 to 1.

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
    """Returns the squared distances [days, clusters] of eq. 3.6."""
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


@dataclasses.dataclass(frozen=True)
class KMeans:
    """The settings of He, 3.5.1.

    Attributes:
        clusters: K.
        rate: α; with 1 and every client, an iteration is a step of Lloyd's algorithm.
        iterations: I, the most in each of the two passes.
        tolerance: ρ.
        percentile: of a home's distances, above which a day is an outlier.
    """

    clusters: int = 3
    rate: float = 1.0
    iterations: int = 50
    tolerance: float = 1e-4
    percentile: float = 80.0

    def __post_init__(self) -> None:
        if self.clusters < 1 or not 0 < self.rate < 2 or not 0 < self.percentile <= 100:
            raise MeteraxError(
                "K-means needs at least one cluster, a rate between 0 and 2, and a percentile "
                f"up to 100, not {self.clusters}, {self.rate} and {self.percentile}."
            )


class KMeansState(NamedTuple):
    centroids: jax.Array
    links: RoundState
    iterations: jax.Array
    messages: jax.Array
    moved: jax.Array


class Clustering(NamedTuple):
    """Clusters, and how they were found.

    Attributes:
        clusters: the centroids.
        groups: [clients], each one's cluster.
        wcss: mean squared distance from a kept profile to its centroid (eq. 3.24).
        iterations: in both passes.
        messages: sent in both directions.
    """

    clusters: Clusters
    groups: jax.Array
    wcss: jax.Array
    iterations: jax.Array
    messages: jax.Array

    @property
    def traffic(self) -> Record:
        """Counts the messages. A client is sent the centroids, and answers with a J and a V for
        each.
        """
        each_way, centroids = int(self.messages) / 2, self.clusters.first_centroids
        down, up = count_bytes(centroids), count_bytes((centroids, centroids[:, 0]))
        return {"messages": 2 * each_way, "bytes_down": each_way * down, "bytes_up": each_way * up}


def client_statistics(centroids: jax.Array, profiles: Profiles) -> tuple[jax.Array, jax.Array]:
    """Returns each cluster's summed offsets J and its count V of profiles (algorithm 3.2)."""
    nearest = squared_distances(profiles.values, centroids).argmin(1)
    offsets = (profiles.values - centroids[nearest]) * profiles.used[:, None]
    total = functools.partial(jax.ops.segment_sum, segment_ids=nearest, num_segments=len(centroids))
    return total(offsets), total(profiles.used.astype(jnp.float32))


def find_centroids(
    key: jax.Array,
    centroids: jax.Array,
    clients: Clients,
    settings: KMeans,
    federation: Federation,
    screen: jax.Array | None = None,
) -> KMeansState:
    """Makes one pass from `centroids` (eqs. 3.6 to 3.10), without the outliers of `screen`."""

    def work(sent: tuple[jax.Array, jax.Array | None], client: Client) -> ClientUpdate:
        profiles = client.data
        if sent[1] is not None:
            profiles = remove_outliers(profiles, sent[1], settings.percentile)
        return ClientUpdate(client_statistics(sent[0], profiles), jnp.zeros(()), jnp.array(True))

    protocol = Round(work, federation)

    def iterate(state: KMeansState) -> KMeansState:
        links, (offsets, counts), info = protocol.total(
            jax.random.fold_in(key, state.iterations),
            state.links,
            (state.centroids, screen),
            clients,
        )
        change = settings.rate * offsets / jnp.maximum(counts, 1)[:, None]
        moved = jnp.where(counts.any(), jnp.linalg.norm(change, axis=1).max(), jnp.inf)
        return KMeansState(
            state.centroids + change,
            links,
            state.iterations + 1,
            state.messages + info.messages,
            moved,
        )

    def unsettled(state: KMeansState) -> jax.Array:
        return (state.iterations < settings.iterations) & (state.moved >= settings.tolerance)

    links, zero = protocol.init((centroids, screen), clients), jnp.array(0)
    return jax.lax.while_loop(
        unsettled, iterate, KMeansState(centroids, links, zero, zero, jnp.array(jnp.inf))
    )


@functools.partial(jax.jit, static_argnames=("settings", "federation"))
def cluster(
    key: jax.Array, clients: Clients, settings: KMeans, federation: Federation
) -> Clustering:
    """Runs algorithm 3.1 on clients that hold `Profiles`, and lets each choose its cluster."""
    population, engine = len(clients.sizes), federation.engine
    if settings.clusters > population:
        raise MeteraxError(
            f"{population} homes cannot form {settings.clusters} clusters. Ask for fewer clusters."
        )
    start_key, first_key, second_key = jax.random.split(key, 3)

    def mean_profile(_: None, profiles: Profiles, __: None) -> tuple[None, jax.Array]:
        return None, profiles.values.sum(0) / jnp.maximum(profiles.used.sum(), 1)

    chances = (clients.sizes > 0) + 1e-9
    founders = jax.random.choice(start_key, population, (settings.clusters,), False, chances)
    start = engine.run(mean_profile, None, clients.data, founders)[1]
    first = find_centroids(first_key, start, clients, settings, federation)
    second = find_centroids(
        second_key, first.centroids, clients, settings, federation, screen=first.centroids
    )
    clusters = Clusters(second.centroids, first.centroids, jnp.float32(settings.percentile))

    def assign(clusters: Clusters, profiles: Profiles, _: None) -> tuple[jax.Array, jax.Array]:
        kept = remove_outliers(profiles, clusters.first_centroids, clusters.percentile)
        squared = squared_distances(kept.values, clusters.centroids).min(1)
        return jnp.stack([squared.sum(where=kept.used), kept.used.sum()]), clusters.assign(profiles)

    (squared, count), groups = engine.run(assign, clusters, clients.data, jnp.arange(population))
    return Clustering(
        clusters,
        groups,
        squared / jnp.maximum(count, 1),
        first.iterations + second.iterations,
        first.messages + second.messages + settings.clusters,
    )
