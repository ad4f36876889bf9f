"""Scores of what sizes a battery or a fuse: peaks, ramps and the load-duration curve.

Arrays are kW: `actual` [meters, time], and `made` [meters, time, series] with one estimate or
several samples. A time that either lacks is not scored, and each function gives [meters].
"""

import numpy as np

from meterax.common.evaluation import row_means

# A tenth value lies between the lowest and the highest of nine others 80% of the time.
SAMPLES = 9
PEAK_SCORES = ("daily_peak", "high_energy", "mean_ramp", "duration_error")

_HIGH = 0.95


def peak_scores(actual: np.ndarray, made: np.ndarray, per_day: int) -> dict[str, np.ndarray]:
    """Shares of the truth, for which 1 is right; and the error of the load-duration curve.

    `daily_peak` and `mean_ramp` are of the runs of `per_day` values without a gap. `high_energy`
    is that above the meter's 95th percentile. `duration_error` is the mean distance between the
    sorted values, in percent of the mean load.
    """
    both = np.concatenate([actual[..., None], made], -1, dtype=float)
    both[~np.isfinite(both).all(-1)] = np.nan
    both = np.moveaxis(both, -1, 0)
    days = both[..., : both.shape[2] // per_day * per_day].reshape(*both.shape[:2], -1, per_day)
    ranked = np.sort(both, -1)
    last = np.maximum(np.isfinite(ranked[0]).sum(1, keepdims=True) - 1, 0)
    high = np.take_along_axis(ranked[0], (_HIGH * last).astype(int), 1)

    def to_truth(values: np.ndarray) -> np.ndarray:
        return _ratio(row_means(values[1:].mean(0)), row_means(values[0]))

    apart = row_means(np.abs(ranked[1:] - ranked[0]).mean(0))
    found = (
        to_truth(days.max(-1)),
        to_truth(np.maximum(both - high, 0)),
        to_truth(np.abs(np.diff(days)).mean(-1)),
        100 * _ratio(apart, row_means(np.abs(both[0]))),
    )
    return dict(zip(PEAK_SCORES, found, strict=True))


def crps(actual: np.ndarray, made: np.ndarray) -> np.ndarray:
    """Unbiased for any number of independent samples (Ferro 2014). Of one estimate, its MAE."""
    count = made.shape[-1]
    spread = np.sort(made, -1) @ (2 * np.arange(count) - count + 1) / max(1, count * (count - 1))
    return row_means(np.abs(made - actual[..., None]).mean(-1) - spread)


def coverage(actual: np.ndarray, made: np.ndarray) -> np.ndarray:
    """How often the truth lies within the samples."""
    inside = (made.min(-1) - 1e-6 <= actual) & (actual <= made.max(-1) + 1e-6)
    return row_means(np.where(np.isnan(actual + made[..., 0]), np.nan, inside))


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 1e-9, whole, np.nan)
