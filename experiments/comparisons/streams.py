"""Online forecasters side by side: on the test span, and over the whole stream (Fekri, 5.2)."""

from typing import Any, NamedTuple

import numpy as np

from meterax.common import Readings
from meterax.common.data import clock
from meterax.common.data.splits import Split
from meterax.common.training.loop import Record
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.forecasting import Forecaster, OnlineForecaster
from meterax.forecasting.backtests import Cases, Forecasts, rolling_cases
from meterax.forecasting.networks.baselines import REFERENCE, WeeklyMean
from meterax.forecasting.online.adaptive import AdaptiveState


class Streamed(NamedTuple):
    """A forecaster after the stream, and what it forecast on the way."""

    forecaster: OnlineForecaster
    forecasts: Any
    history: tuple[Record, ...] = ()

    def backtest(self, readings: Readings, cases: Cases) -> Forecasts:
        """The test span's forecasts are the last ones."""
        return Forecasts(*(kw[:, -len(cases.targets) :] for kw in self.forecasts))


class StreamComparison(Comparison):
    """The test span's scores are prequential-holdout ones.

    `errors` holds the prequential ones [meters, targets] of each method's first seed, from the
    start of the stream if `whole`. The offline LSTM has none, as it has learned those readings.
    """

    def __init__(self, readings: Readings, split: Split, horizon: int, whole: bool = True) -> None:
        super().__init__(readings, split, horizon)
        first = split.test_from % horizon if whole else split.test_from
        self.stream_cases = rolling_cases(readings, first, split.test_until, horizon)
        self.stream_actual = self.stream_cases.actual(readings)
        rule = Forecaster(WeeklyMean(clock.steps_per_day(readings.step), horizon), {})
        self.errors = {REFERENCE: self._errors(rule.backtest(readings, self.stream_cases))}

    def add_streamed(self, label: str, streamed: Streamed, facts: dict[str, Any]) -> None:
        states = streamed.forecaster.states
        if isinstance(states.learner, AdaptiveState):
            counts = states.learner.counts | {"batches": states.record.batches}
            facts = facts | {name: int(count.sum()) for name, count in counts.items()}
        self.add(label, streamed).facts.append(facts)
        if streamed.forecaster.stream.method != "offline":
            self.errors.setdefault(label, self._errors(streamed.forecasts))

    def _errors(self, made: Forecasts) -> np.ndarray:
        return (made.kw - self.stream_actual).reshape(len(made.kw), -1)
