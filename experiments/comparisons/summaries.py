"""From a score for each household to one figure, with its uncertainty."""

from typing import NamedTuple

import numpy as np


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
