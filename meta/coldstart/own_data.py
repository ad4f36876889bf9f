"""The conventional rivals of He, 6.3.2: a regression fitted on one home's own history.

They read the same scaled readings as the networks. Ridge picks its penalty by leave-one-out. Beyond
one step, each forecast is the next input.
"""

import dataclasses
from typing import Any

import numpy as np

from meterax.common.data.readings import Readings
from meterax.forecasting.backtests import Cases, Forecasts

REGRESSIONS = ("knn", "linear", "ridge", "forest")

_FEWEST_PAIRS = 3


@dataclasses.dataclass(frozen=True)
class OwnData:
    """One of `REGRESSIONS` on the last `lookback` readings. The band is one deviation each way."""

    regression: str
    lookback: int = 12

    def backtest(self, readings: Readings, cases: Cases) -> Forecasts:
        """Each home fits once, on its readings before the first origin."""
        made = np.stack([self._forecast(series, cases.targets) for series in readings.load], 1)
        return Forecasts(*np.where(cases.possible[None, ..., None], made, np.nan))

    def _forecast(self, series: np.ndarray, targets: np.ndarray) -> np.ndarray:
        history = series[: targets[0, 0]]
        low = np.nanmin(history)
        span = max(np.nanmax(history) - low, 1e-4)
        scaled = (series.astype(float) - low) / span
        padded = np.pad(scaled, (self.lookback, 0), constant_values=np.nan)
        pasts = np.lib.stride_tricks.sliding_window_view(padded, self.lookback)
        known = np.flatnonzero(np.isfinite(history))
        known = known[2 * np.isfinite(pasts[known]).sum(1) >= self.lookback]
        regressor = _regressor(self.regression, len(known))
        known = known if len(known) >= _FEWEST_PAIRS else np.flatnonzero(np.isfinite(history))
        regressor.fit(_filled(pasts[known]), scaled[known])

        inputs = _filled(pasts[targets[:, 0]])
        for _ in range(targets.shape[1]):
            ahead = regressor.predict(inputs[:, -self.lookback :]).clip(-1e6, 1e6)
            inputs = np.column_stack([inputs, ahead])
        kw = low + span * inputs[:, self.lookback :]
        made = kw + np.nanstd(history) * np.array([0, -1, 1])[:, None, None]
        return np.maximum(made, 0 if low >= 0 else -np.inf).astype(np.float32)


def _filled(pasts: np.ndarray) -> np.ndarray:
    """With each row's mean in its gaps."""
    read = np.isfinite(pasts)
    means = np.nansum(pasts, 1, keepdims=True) / np.maximum(read.sum(1, keepdims=True), 1)
    return np.where(read, pasts, means)


def _regressor(name: str, pairs: int) -> Any:
    from sklearn import dummy, ensemble, linear_model, neighbors

    if pairs < _FEWEST_PAIRS:
        return dummy.DummyRegressor()
    return {
        "knn": neighbors.KNeighborsRegressor(min(5, pairs)),
        "linear": linear_model.LinearRegression(),
        "ridge": linear_model.RidgeCV(np.logspace(-1, 2, 7)),
        "forest": ensemble.RandomForestRegressor(random_state=0),
    }[name]
