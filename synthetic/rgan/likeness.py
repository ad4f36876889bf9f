"""How alike two sets of loads [meters, time] are, and whether one copies the other."""

import numpy as np

from meterax.common.evaluation.metrics import row_means

_MOST_QUERIES = 1000


def autocorrelation(load: np.ndarray, lags: int) -> np.ndarray:
    """[lags + 1], the mean over the meters. Pairs with a gap are left out."""
    centred = load - row_means(load)[:, None]
    products = [
        row_means(centred[:, lag:] * centred[:, : load.shape[1] - lag]) for lag in range(lags + 1)
    ]
    return row_means(np.array(products) / np.where(products[0] > 0, products[0], np.nan))


def rank_tests(real: np.ndarray, fake: np.ndarray, spacing: int) -> dict[str, float]:
    """Kruskal-Wallis and Mann-Whitney, on readings `spacing` apart, as both assume independence."""
    from scipy.stats import kruskal, mannwhitneyu

    samples = [values[np.isfinite(values)] for values in (real[:, ::spacing], fake[:, ::spacing])]
    (h, h_p), (u, u_p) = kruskal(*samples), mannwhitneyu(*samples)
    return {
        "kruskal_h": float(h),
        "kruskal_p": float(h_p),
        "whitney_u": float(u),
        "whitney_p": float(u_p),
    }


def windows_at(
    load: np.ndarray, starts: tuple[np.ndarray, ...], window: int, most: int
) -> np.ndarray:
    """[windows, window]: all that start there, or `most` of them, evenly spread."""
    rows = np.linspace(0, len(starts[0]) - 1, min(most, len(starts[0]))).astype(int)
    return load[starts[0][rows, None], starts[1][rows, None] + np.arange(window)]


def nearest_distances(
    load: np.ndarray, starts: tuple[np.ndarray, ...], window: int, training: np.ndarray
) -> np.ndarray:
    """The RMS distance from windows of `load` to the nearest of `training` [windows, window]."""
    from sklearn.neighbors import NearestNeighbors

    queries = windows_at(load, starts, window, _MOST_QUERIES).astype(float)
    if not len(queries):
        return np.full(1, np.nan)
    search = NearestNeighbors(n_neighbors=1, algorithm="brute").fit(training.astype(float))
    return search.kneighbors(queries)[0][:, 0] / window**0.5
