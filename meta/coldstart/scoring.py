"""Backtests the conventional baselines (He, 6.3.2): regressions on one home's own history.

Validation homes choose what each reads: the thesis's 12 readings, or fewer or more with the time of
day. Ridge picks its penalty by leave-one-out. Beyond one step, each forecast is the next input.
"""

import dataclasses
from typing import Any

import numpy as np

from meterax.common.data.calendar import WallClock, clock_features
from meterax.common.data.readings import Readings
from meterax.common.evaluation import row_means
from meterax.forecasting.forecasts import Forecast
from meterax.forecasting.horizons import Cases, rolling_cases
from meterax.meta.coldstart.task import as_newcomers

REGRESSIONS = ("knn", "linear", "ridge", "forest")

_INPUTS = (12, False), (1, False), (2, True), (12, True)
_FEWEST_PAIRS = 3
_VALIDATION_DAYS, _MOST_VALIDATION_HOMES = 14, 10


@dataclasses.dataclass(frozen=True)
class OwnData:
    """Fits one of `REGRESSIONS` on the last `lookback` readings. Its band is ± one deviation."""

    regression: str
    lookback: int = 12
    clock: bool = False

    def backtest(self, readings: Readings, cases: Cases) -> Forecast:
        """Each home fits once, on its readings before the first origin."""
        wall = WallClock.of(readings)
        times = 0.3 * np.asarray(
            clock_features(wall.first_slot + wall.index(readings.times), wall.per_day)
        )
        times = times if self.clock else times[:, :0]
        made = np.stack([self._forecast(kw, times, cases.targets) for kw in readings.load], 1)
        return Forecast.of(np.where(cases.possible[None, ..., None], made, np.nan))

    def _forecast(self, series: np.ndarray, times: np.ndarray, targets: np.ndarray) -> np.ndarray:
        history = series[: targets[0, 0]]
        low = np.nanmin(history)
        span = max(np.nanmax(history) - low, 1e-4)
        scaled = (series.astype(float) - low) / span
        padded = np.pad(scaled, (self.lookback, 0), constant_values=np.nan)
        pasts = np.lib.stride_tricks.sliding_window_view(padded, self.lookback)
        read = np.flatnonzero(np.isfinite(history))
        known = read[2 * np.isfinite(pasts[read]).sum(1) >= self.lookback]
        regressor = _regressor(self.regression, len(known))
        known = known if len(known) >= _FEWEST_PAIRS else read
        regressor.fit(np.hstack([_filled(pasts[known]), times[known]]), scaled[known])

        inputs = _filled(pasts[targets[:, 0]])
        floor = np.where(np.minimum(low, low + span * inputs.min(1)) >= -1e-6, 0, -np.inf)
        for lead in targets.T:
            ahead = regressor.predict(np.hstack([inputs[:, -self.lookback :], times[lead]]))
            inputs = np.column_stack([inputs, ahead.clip(-1e6, 1e6)])
        kw = low + span * inputs[:, self.lookback :]
        made = kw + np.nanstd(history) * np.array([0, -1, 1])[:, None, None]
        return np.maximum(made, floor[:, None]).astype(np.float32)


def choose_inputs(regression: str, validation: Readings, history_days: int) -> OwnData:
    """Picks the inputs that do best one step ahead, when these homes play new ones at the end."""
    per_day = WallClock.of(validation).per_day
    start = max(validation.length - _VALIDATION_DAYS * per_day, history_days * per_day)
    homes = as_newcomers(validation, start, history_days)
    homes = homes.select(homes.meters[:_MOST_VALIDATION_HOMES])
    choices = [OwnData(regression, *inputs) for inputs in _INPUTS]
    if not homes.meters:
        return choices[0]
    cases = rolling_cases(homes, start, homes.length, 1)
    actual = cases.actual(homes)[..., 0]
    errors = [
        row_means((choice.backtest(homes, cases).kw[..., 0] - actual) ** 2) for choice in choices
    ]
    return choices[np.nansum(np.log(np.add(errors, 1e-9)), 1).argmin()]


def _filled(pasts: np.ndarray) -> np.ndarray:
    """Puts each row's mean into its gaps."""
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
