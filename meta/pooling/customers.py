"""Customer data pooling (Yang and Youn, eq. 1): a home belongs to one pool for good."""

import numpy as np

from meterax.forecasting.clusters import Clusters, Profiles

_NO_OUTLIERS = 100.0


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
