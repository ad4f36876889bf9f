"""How alike two sets of loads [meters, time] are, and whether one copies the other."""

from typing import NamedTuple

import numpy as np

from meterax.common.evaluation import row_means

_MOST_QUERIES, _REFERENCES_AT_ONCE = 1000, 100_000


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


class Cuts(NamedTuple):
    """The windows of `load` [meters, time] with `starts`, a meter and an index for each."""

    load: np.ndarray
    starts: tuple[np.ndarray, ...]

    def cut(self, rows: np.ndarray | slice, window: int) -> np.ndarray:
        meter, start = (index[rows, None] for index in self.starts)
        return self.load[meter, start + np.arange(window)].astype(float)


def nearest_distances(asked: Cuts, training: Cuts, window: int) -> np.ndarray:
    """The RMS distance from some windows, evenly spread, to the nearest of all training ones."""
    from sklearn.metrics import pairwise_distances_argmin_min as nearest

    if not (count := len(asked.starts[0])):
        return np.full(1, np.nan)
    queries = asked.cut(np.linspace(0, count - 1, min(_MOST_QUERIES, count)).astype(int), window)
    found = [
        nearest(queries, training.cut(slice(first, first + _REFERENCES_AT_ONCE), window))[1]
        for first in range(0, len(training.starts[0]), _REFERENCES_AT_ONCE)
    ]
    return np.min(found, 0) / window**0.5
