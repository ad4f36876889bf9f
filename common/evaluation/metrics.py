"""Scores for each household. Arrays are [households, points]; a NaN in either is not scored."""

from collections.abc import Sequence

import numpy as np

from meterax.common.types import Array


def point_scores(actual: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """RMSE and MAE in the readings' unit, MAPE in percent, and MAAPE in radians.

    MAPE is undefined where a reading is zero and leaves those out; `zero_share` says how many.
    MAAPE (Kim and Kim 2016), the mean of arctan |error / actual|, keeps them.
    """
    error = np.abs(predicted.astype(float) - actual)
    size = np.abs(actual)
    return {
        "rmse": np.sqrt(row_means(error**2)),
        "mae": row_means(error),
        "mape": 100 * row_means(error / np.where(size > 0, size, np.nan)),
        "maape": row_means(np.arctan2(error, size)),
        "zero_share": row_means(np.where(np.isnan(error), np.nan, size == 0)),
    }


def interval_scores(actual: np.ndarray, q10: np.ndarray, q90: np.ndarray) -> dict[str, np.ndarray]:
    """The mean pinball loss of the two quantiles, and the share of readings between them."""
    losses = (pinball(actual - q10, 0.1) + pinball(actual - q90, 0.9)) / 2
    inside = np.where(np.isnan(losses), np.nan, (q10 <= actual) & (actual <= q90))
    return {"pinball": row_means(losses), "coverage_80": row_means(inside)}


def decile_scores(actual: np.ndarray, deciles: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    """CRPS, as twice the mean pinball loss of the nine deciles; and the MAE of the median."""
    losses = np.zeros_like(actual)
    for tenth, decile in enumerate(deciles, 1):
        losses += pinball(actual - decile, tenth / 10)
    return {"crps": row_means(losses * 2 / 9), "median_mae": row_means(np.abs(actual - deciles[4]))}


def share_below(actual: np.ndarray, quantile: np.ndarray, level: float) -> np.ndarray:
    """A calibrated quantile has its level. Ties, as at zero, count as far as they help to that."""
    excess = actual - quantile
    under, up_to = (
        row_means(np.where(np.isnan(excess), np.nan, x)) for x in (excess < 0, excess <= 0)
    )
    return np.clip(level, under, up_to)


def pinball(excess: Array, level: Array) -> Array:
    """The loss of a quantile at `level` that the reading exceeds by `excess`; NumPy or JAX."""
    return excess * (level - (excess < 0))


def row_means(values: np.ndarray) -> np.ndarray:
    """The mean of each row without its NaNs; NaN for a row that has nothing else."""
    count = (~np.isnan(values)).sum(1)
    return np.nansum(values, 1, float) / np.where(count > 0, count, np.nan)
