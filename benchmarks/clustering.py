"""Federated K-means beside two baselines, and its sensitivity (He, 3.5.2; figures 3-14 to 3-16).

python benchmarks/clustering.py sgsc.parquet 2013-07-04 2013-07-25

In gradient sharing (Wang et al. 2022), homes send the gradient of their squared distances to the
centroids, and keep their outliers. That is the first pass of He's algorithm.
"""

import sys

import jax
import numpy as np
from sklearn.cluster import KMeans as PooledKMeans

from meterax.common import read, resample
from meterax.common.data.calendar import WallClock
from meterax.federated import Clients, Federation
from meterax.forecasting.clusters import KMeans, cluster, find_centroids, weekday_profiles

TRIALS = 20
SWEEP = [
    *(KMeans(rate=rate) for rate in (0.6, 0.8, 1.0, 1.2, 1.4, 1.8)),
    *(KMeans(percentile=percentile) for percentile in (60, 100)),
]


def main(path: str, first: str, until: str) -> None:
    readings = resample(read(path), "1h")
    readings = readings.between(readings.index(first), readings.index(until))
    wall = WallClock.of(readings)
    load = wall.load(readings)
    profiles = weekday_profiles(load, load.shape[1], wall.per_day, wall.first_slot)
    federation = Federation(len(load))
    clients = federation.engine.place(Clients(profiles, profiles.used.sum(1)))
    print(
        f"K = 3; means of {TRIALS} trials\n{'α':>4}{'percentile':>12}{'WCSS':>8}{'iterations':>12}"
    )
    for settings in SWEEP:
        found = [cluster(jax.random.key(i), clients, settings, federation) for i in range(TRIALS)]
        wcss, iterations = np.mean([(one.wcss, one.iterations) for one in found], 0)
        print(f"{settings.rate:>4}{settings.percentile:>12.0f}{wcss:>8.4f}{iterations:>12.1f}")
    days = profiles.values[profiles.used]
    pooled = [PooledKMeans(3, n_init=1, random_state=i).fit(days).inertia_ for i in range(TRIALS)]
    print(f"scikit-learn on all {len(days)} days in one place: {np.mean(pooled) / len(days):.4f}")
    start = days[np.random.default_rng(0).choice(len(days), 5, replace=False)]
    shared = find_centroids(jax.random.key(0), start, clients, KMeans(5), federation).centroids
    screened = find_centroids(jax.random.key(0), shared, clients, KMeans(5), federation, shared)
    central = PooledKMeans(5, init=start, max_iter=50, tol=0).fit(days).cluster_centers_
    print("K = 5, from one start: WCSS on all days, and RMS distance to scikit-learn's centroids")
    ways = {"scikit-learn": central, "gradient sharing": shared, "He": screened.centroids}
    for name, centroids in jax.device_get(ways).items():
        wcss = ((days[:, None] - centroids) ** 2).sum(2).min(1).mean()
        print(f"{name:>18}{wcss:>8.4f}{np.sqrt(np.mean((centroids - central) ** 2)):>8.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
