"""Whether methods differ by more than chance, and how sure a summary of their scores is."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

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


def worst_tenth(errors: np.ndarray) -> float:
    """The mean of the largest tenth, and of one at least, without the NaNs."""
    known = np.sort(errors[np.isfinite(errors)])
    return float(known[-max(1, round(len(known) / 10)) :].mean()) if len(known) else float("nan")


def mean_interval(values: Sequence[float]) -> dict[str, float]:
    """The mean of two or more independent runs, with Student's 95% interval."""
    from scipy import stats

    mean, half = np.mean(values), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return {"mean": float(mean), "low": float(mean - half), "high": float(mean + half)}


def compare_pairs(errors: pd.DataFrame) -> pd.DataFrame:
    """Each `method` against each later `other` one, from errors [households, methods].

    `ratio` is the median of a household's error over the other's, from `low` to `high` at 95%.
    `effect` is the rank-biserial correlation: −1 if `method` is better in every household, and 1
    if worse. `p` is that of Wilcoxon's signed-rank test on the log ratios, and `p_holm` corrects
    it for all the tests of the table.
    """
    from scipy import stats

    rows = []
    for method, other in itertools.combinations(errors, 2):
        both = errors[[method, other]]
        both = both[(both > 0).all(axis=1)]
        ratios = (both[method] / both[other]).to_numpy(float)
        logs = np.log(ratios[ratios != 1])
        ranks = stats.rankdata(np.abs(logs))
        effect = np.sign(logs) @ ranks / max(ranks.sum(), 1)
        p = stats.wilcoxon(logs).pvalue if len(logs) else 1.0
        rows.append((method, other, len(ratios), *summarize(ratios)[:3], effect, p))
    columns = ["method", "other", "households", "ratio", "low", "high", "effect", "p"]
    table = pd.DataFrame(rows, columns=columns)
    return table.assign(p_holm=holm(table.p.to_numpy(float)))


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's step-down correction, which bounds the chance of any false finding."""
    order, corrected = np.argsort(p), np.empty_like(p)
    corrected[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return corrected
