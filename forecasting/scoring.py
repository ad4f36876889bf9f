"""Scores of a backtest, and its forecasts as a table."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from meterax.common.evaluation.metrics import interval_scores, point_scores
from meterax.forecasting.backtests import Cases, Forecasts

# An RMSE below this is rounding: the home is flat, and a ratio to it would mean nothing.
_NO_ERROR_KW = 1e-6
_ROWS_AT_ONCE = 2**20


def household_scores(
    actual: np.ndarray, made: Forecasts, reference: Forecasts, span: np.ndarray
) -> pd.DataFrame:
    """A row for each household.

    Beside the scores of `metrics`, `rmse_ratio` is the RMSE divided by the reference's, and `nrmse`
    the RMSE divided by the home's `span`, as in the papers that scale readings from 0 to 1.
    """
    actual, kw, q10, q90, reference = (x.reshape(len(x), -1) for x in (actual, *made, reference.kw))
    scores = point_scores(actual, kw) | interval_scores(actual, q10, q90)
    reference = point_scores(actual, reference)["rmse"]
    relative = {
        "rmse_ratio": scores["rmse"] / np.where(reference > _NO_ERROR_KW, reference, np.nan),
        "nrmse": scores["rmse"] / np.where(span > 0, span, np.nan),
    }
    return pd.DataFrame(relative | scores)


def prediction_frames(
    method: str, meters: Sequence[str], times: pd.DatetimeIndex, cases: Cases, made: Forecasts
) -> Iterator[pd.DataFrame]:
    """`method, meter, origin, time, kw, q10, q90`, a few households at a time."""
    names, count = pd.Index(meters), max(1, _ROWS_AT_ONCE // cases.targets.size)
    for first in range(0, len(names), count):
        meter, origin = np.nonzero(cases.possible[first : first + count])
        meter, targets = meter + first, cases.targets[origin]
        keys = {
            "method": method,
            "meter": names[meter.repeat(targets.shape[1])],
            "origin": times[targets[:, 0].repeat(targets.shape[1])],
            "time": times[targets.ravel()],
        }
        yield pd.DataFrame(
            keys | {k: kw[meter, origin].ravel() for k, kw in made._asdict().items()}
        )
