"""The backtest of appliance forecasts."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.common.evaluation import interval_scores, point_scores
from meterax.forecasting.appliances.forecaster import (
    ApplianceForecaster,
    appliance_frame,
    persistence,
)
from meterax.forecasting.appliances.spans import HomeSplits, usable_origins
from meterax.forecasting.appliances.task import Ranges
from meterax.forecasting.forecasts import Forecast

_SCORES = ["scaled_mse", "rmse", "mae", "coverage_80"]


class ApplianceBacktest:
    """Scores have a row for each appliance of each home. The `reference` is persistence."""

    def __init__(self, readings: Readings, spans: HomeSplits, horizon: int) -> None:
        self.readings, self.spans, self.horizon = readings, spans, horizon
        self.origins, counts = usable_origins(readings.kw, *spans[2:], horizon, stride=horizon)
        ranges = Ranges.of(readings.kw, *spans[:2])
        self._span = np.where(ranges.telling, ranges.span, np.nan)
        naive = persistence(readings.kw, self.origins, horizon)
        real = np.arange(self.origins.shape[1]) < counts[:, None]
        self._possible = real[..., None, None] & np.isfinite(naive + ranges.span[:, None, None])
        targets = (self.origins[..., None] + np.arange(horizon)).clip(max=readings.length - 1)
        found = readings.kw[np.arange(len(targets))[:, None, None], targets]
        self.actual = np.where(self._possible, found, np.nan)
        scored = np.isfinite(self.actual).any((1, 2, 3))
        if not scored.any():
            raise MeteraxError(
                "No appliance has readings both to train on and to test on. Choose other dates."
            )
        unscored = np.array(readings.meters)[~scored].tolist()
        self.not_scored = dict.fromkeys(unscored, "no appliance with training and test readings")
        self.reference = self._where_possible(Forecast.of([naive] * 3))

    def forecast(self, forecaster: ApplianceForecaster) -> Forecast:
        return self._where_possible(forecaster.backtest(self.readings, self.origins))

    def score(self, made: Forecast) -> pd.DataFrame:
        actual, kw, q10, q90 = (
            np.moveaxis(x, 3, 1).reshape(self._span.size, -1) for x in (self.actual, *made.band)
        )
        scores = point_scores(actual, kw) | interval_scores(actual, q10, q90)
        scores["scaled_mse"] = (scores["rmse"] / self._span.ravel()) ** 2
        names = self.readings.meters, self.readings.channels
        rows = pd.MultiIndex.from_product(names, names=["meter", "channel"])
        return pd.DataFrame(scores, rows)[_SCORES].dropna(subset="rmse")

    def rows(self, scores: pd.DataFrame) -> pd.DataFrame:
        return scores.reset_index()

    def frames(self, made: Forecast) -> Iterator[pd.DataFrame]:
        frame = appliance_frame(self.readings, self.readings.times, self.origins, made)
        actual, kw = (np.moveaxis(values, 3, 1) for values in (self.actual, made.kw))
        yield frame.assign(actual_kw=actual[np.isfinite(kw)])

    def _where_possible(self, made: Forecast) -> Forecast:
        return Forecast.of(
            [np.where(self._possible, kw[:, :, : self.horizon], np.nan) for kw in made.band]
        )
