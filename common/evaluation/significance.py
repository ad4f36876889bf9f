"""Whether two forecasts differ by more than chance, and how sure a median over households is."""

from typing import NamedTuple

import numpy as np

from meterax.common.evaluation.metrics import row_means

CRITICAL_VALUE = 1.96


def diebold_mariano(
    actual: np.ndarray, first: np.ndarray, second: np.ndarray, horizon: int = 1
) -> np.ndarray:
    """The statistic of each row of [households, points in time order], for squared errors.

    This is Fekri, eq. 7.4, with autocovariances up to lag n^(1/3) + 1, or over the whole `horizon`
    if that is longer, because errors from one origin go together. Below −1.96 the first forecast is
    better at the 5% level, and above 1.96 the second. Points with a NaN are left out. It is NaN
    where the estimate of the variance is not positive.
    """
    differences = (actual - first).astype(float) ** 2 - (actual - second).astype(float) ** 2
    known = ~np.isnan(differences)
    count, mean = known.sum(1), row_means(differences)
    centred = np.where(known, differences - mean[:, None], 0)
    lags = np.floor(np.cbrt(count) + 1e-9).astype(int) + 1
    lags = np.maximum(lags, horizon - 1)
    total = (centred**2).sum(1)
    for lag in range(1, lags.max() + 1):
        total += 2 * (lag <= lags) * np.einsum("ij,ij->i", centred[:, lag:], centred[:, :-lag])
    return mean * count / np.sqrt(np.where(total > 0, total, np.nan))


class Summary(NamedTuple):
    """A median over households, its 95% bootstrap interval, and the mean."""

    median: float
    low: float
    high: float
    mean: float


def summarize(scores: np.ndarray, resamples: int = 4000, seed: int = 0) -> Summary:
    """Households without a score are left out; if none has one, everything is NaN."""
    scores = np.sort(scores[np.isfinite(scores)])
    if not (count := len(scores)):
        return Summary(*[float("nan")] * 4)
    # A resample is `count` uniform draws into the sorted scores, and its median needs only the
    # middle one or two. Those follow beta distributions, so the cost does not grow with `count`.
    rng, rank = np.random.default_rng(seed), (count + 1) // 2
    lower = rng.beta(rank, count + 1 - rank, resamples)
    upper = lower if count % 2 else lower + (1 - lower) * rng.beta(1, count - rank, resamples)
    middle = np.minimum(np.stack([lower, upper]) * count, count - 1).astype(int)
    low, high = np.percentile(scores[middle].mean(0), [2.5, 97.5])
    return Summary(float(np.median(scores)), float(low), float(high), float(scores.mean()))
