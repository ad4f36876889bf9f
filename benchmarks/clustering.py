"""Federated K-means beside scikit-learn's, and its sensitivity (He, 3.5.2; figures 3-14 to 3-16).

python benchmarks/clustering.py sgsc.parquet 2013-07-04 2013-07-25
"""

import sys

import jax
import numpy as np
from sklearn.cluster import KMeans as PooledKMeans

from meterax.common import read, resample
from meterax.common.data.wall_clock import WallClock
from meterax.federated import Clients, Federation
from meterax.forecasting.clusters import weekday_profiles
from meterax.forecasting.kmeans import KMeans, cluster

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


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
