"""Appliance forecasts side by side, each home on its own test span."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from meterax.common import MeteraxError, Readings
from meterax.common.evaluation.metrics import interval_scores, point_scores
from meterax.experiments.comparisons.forecasts import Entry
from meterax.forecasting.appliances.forecaster import appliance_frame, persistence
from meterax.forecasting.appliances.spans import HomeSplits, usable_origins
from meterax.forecasting.appliances.task import Ranges
from meterax.forecasting.backtests import Forecasts

NAIVE = "persistence"

_SCORES = ["scaled_mse", "rmse", "mae", "coverage_80"]


class ApplianceComparison:
    """Starts with persistence. Scores have a row for each appliance of each home."""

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
        self.entries: dict[str, Entry] = {}
        self.add(NAIVE, Forecasts(naive, naive, naive))

    def add(self, label: str, made: Forecasts) -> Entry:
        made = Forecasts(*(np.where(self._possible, kw, np.nan) for kw in made))
        entry = self.entries.setdefault(label, Entry(made))
        actual, kw, q10, q90 = (
            np.moveaxis(x, 3, 1).reshape(self._span.size, -1) for x in (self.actual, *made)
        )
        scores = point_scores(actual, kw) | interval_scores(actual, q10, q90)
        scores["scaled_mse"] = (scores["rmse"] / self._span.ravel()) ** 2
        names = self.readings.meters, self.readings.channels
        rows = pd.MultiIndex.from_product(names, names=["meter", "channel"])
        entry.scores.append(pd.DataFrame(scores, rows)[_SCORES].dropna(subset="rmse"))
        return entry

    def metrics(self) -> dict[str, Any]:
        """The part of metrics.json about the spans and the methods. Scores are means of rows."""
        methods = {}
        for label, entry in self.entries.items():
            method: dict[str, Any] = {
                "scores": entry.households.mean().to_dict(),
                "appliances": entry.households.groupby("channel").mean().to_dict("index"),
            }
            if entry.facts:
                seeds = zip(entry.facts, entry.scores, strict=True)
                method["seeds"] = [facts | {"scores": s.mean().to_dict()} for facts, s in seeds]
            methods[label] = method
        spans = {
            meter: {
                k: self.readings.edges[i[row]].isoformat() for k, i in self.spans._asdict().items()
            }
            for row, meter in enumerate(self.readings.meters)
        }
        return {
            "horizon": self.horizon,
            "spans": spans,
            "methods": methods,
            "not_scored": self.not_scored,
        }

    def predictions(self) -> Iterator[pd.DataFrame]:
        for label, entry in self.entries.items():
            frame = appliance_frame(
                self.readings, self.readings.times, self.origins, entry.forecasts
            )
            frame.insert(0, "method", label)
            yield frame

    def households(self) -> pd.DataFrame:
        scores = {label: entry.households for label, entry in self.entries.items()}
        return pd.concat(scores, names=["method"]).reset_index()
