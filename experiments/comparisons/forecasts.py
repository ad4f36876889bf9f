"""Forecast methods side by side on one test span: their scores, summaries and result files."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any, Protocol

import numpy as np
import pandas as pd

from meterax.common import MeteraxError, Readings, processes
from meterax.common.data import clock
from meterax.common.data.splits import Split
from meterax.common.evaluation.significance import CRITICAL_VALUE, diebold_mariano
from meterax.common.training.loop import Record
from meterax.experiments.describe import summarize
from meterax.forecasting import Forecaster
from meterax.forecasting.backtests import Cases, Forecasts, rolling_cases
from meterax.forecasting.networks.baselines import BASELINES, REFERENCE
from meterax.forecasting.scoring import household_scores, prediction_frames


class Backtested(Protocol):
    def backtest(self, readings: Readings, cases: Cases) -> Forecasts: ...


@dataclasses.dataclass
class Entry:
    """One method: this process's forecasts for its first seed, and the rest for each seed."""

    forecasts: Any
    scores: list[pd.DataFrame] = dataclasses.field(default_factory=list)
    facts: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    histories: list[list[Record]] = dataclasses.field(default_factory=list)

    @property
    def households(self) -> pd.DataFrame:
        """Each household's scores, averaged over the seeds."""
        return sum(self.scores[1:], self.scores[0]) / len(self.scores)


class Comparison:
    """Starts with the baselines. `new` names the meters that no method is trained on.

    Of several processes, each backtests its own `readings`. `meters`, `scored`, `new` and the
    scores cover those of all, the leader's first.
    """

    def __init__(
        self, readings: Readings, split: Split, horizon: int, new: Collection[str] = ()
    ) -> None:
        self.readings, self.split, self.horizon = readings, split, horizon
        self.cases = rolling_cases(readings, split.test_from, split.test_until, horizon)
        self.actual = self.cases.actual(readings)
        self.meters = processes.all_names(readings.meters)
        self.scored = processes.concatenate(np.isfinite(self.actual).any((1, 2)))
        self.new = pd.Index(self.meters).isin(new)
        if not (self.scored & ~self.new).any():
            raise MeteraxError(
                "Too little history: no meter has a day of readings in the week before a reading "
                "of the test span. Choose another --test_from."
            )
        training = readings.load[:, split.train_from : split.validation_from]
        self._span = np.fmax.reduce(training, 1) - np.fmin.reduce(training, 1)
        self.entries: dict[str, Entry] = {}
        for name in sorted(BASELINES, key=lambda name: name != REFERENCE):
            self.add(
                name, Forecaster(BASELINES[name](clock.steps_per_day(readings.step), horizon), {})
            )

    @property
    def trained(self) -> list[str]:
        return [label for label in self.entries if label not in BASELINES]

    @property
    def labels(self) -> list[str]:
        return [*self.trained, *BASELINES]

    def add(self, label: str, forecaster: Backtested) -> Entry:
        """Backtests a forecaster, as a new method or as another seed of one."""
        made = forecaster.backtest(self.readings, self.cases)
        entry = self.entries.setdefault(label, Entry(made))
        entry.scores.append(self.score(made))
        return entry

    def score(self, made: Forecasts) -> pd.DataFrame:
        reference = self.entries[REFERENCE].forecasts
        scores = household_scores(self.actual, made, reference, self._span)
        return pd.DataFrame(processes.concatenate(scores.to_numpy(float)), columns=scores.columns)

    def summary(self, scores: pd.DataFrame, new: bool = False) -> dict[str, dict[str, float]]:
        chosen = scores[self.new == new]
        return {
            str(name): summarize(column.to_numpy())._asdict() for name, column in chosen.items()
        }

    def significance(self, label: str, other: str) -> dict[str, int]:
        """In how many households the Diebold-Mariano test finds `label` better, and worse."""
        series = self.actual, *(self.entries[name].forecasts.kw for name in (label, other))
        actual, first, second = (kw.reshape(len(kw), -1) for kw in series)
        found = diebold_mariano(actual, first, second, self.horizon)
        found = processes.concatenate(found)[self.scored]
        better, worse = int((found < -CRITICAL_VALUE).sum()), int((found > CRITICAL_VALUE).sum())
        return {"better": better, "undecided": len(found) - better - worse, "worse": worse}

    def metrics(self) -> dict[str, Any]:
        """The part of metrics.json about the split and the methods."""
        methods = {}
        for label in self.labels:
            entry = self.entries[label]
            method: dict[str, Any] = {"scores": self.summary(entry.households)}
            if self.new.any():
                method["new_households"] = self.summary(entry.households, new=True)
            if entry.facts or len(entry.scores) > 1:
                seeds = zip(entry.facts or [{} for _ in entry.scores], entry.scores, strict=True)
                method["seeds"] = [facts | {"scores": self.summary(s)} for facts, s in seeds]
            methods[label] = method
        return {
            "horizon": self.horizon,
            "split": {
                k: self.readings.edges[i].isoformat() for k, i in self.split._asdict().items()
            },
            "households": int((self.scored & ~self.new).sum()),
            "new_households": int((self.scored & self.new).sum()),
            "methods": methods,
            "diebold_mariano": {
                other: self.significance(self.labels[0], other) for other in self.labels[1:]
            },
        }

    def predictions(self) -> Iterator[pd.DataFrame]:
        cases = self.cases._replace(possible=processes.concatenate(self.cases.possible))
        for label in self.labels:
            made = Forecasts(*map(processes.concatenate, self.entries[label].forecasts))
            yield from prediction_frames(label, self.meters, self.readings.times, cases, made)

    def households(self) -> Iterator[pd.DataFrame]:
        for label in self.labels:
            keys = pd.DataFrame({"method": label, "meter": self.meters, "new": self.new})
            yield keys.join(self.entries[label].households.astype(np.float32))[self.scored]
