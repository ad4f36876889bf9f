"""Runs what the commands that forecast load share: the backtest, baselines and metrics."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.evaluation import mean_interval
from meterax.experiments.forecast_flags import groups_and_ratings
from meterax.experiments.runs import forecast_report
from meterax.experiments.runs.experiment import Experiment
from meterax.experiments.runs.outputs import Frames
from meterax.experiments.runs.report import (
    Chart,
    Metrics,
    Report,
    Table,
    tested,
    traffic_table,
)
from meterax.experiments.runs.scoreboard import Trial, with_method
from meterax.forecasting.covariates import known_ahead
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.models import learned_caveat, require_forecaster, save_forecaster
from meterax.forecasting.networks.base import forecast_network
from meterax.forecasting.networks.baselines import BASELINES
from meterax.forecasting.scoring import Backtest, Backtestable, Judged


class ScoredTotals(NamedTuple):
    scores: pd.DataFrame
    frame: pd.DataFrame


class ForecastExperiment(Experiment):
    """Scores forecasters beside the baselines. A command's `prepare` calls `start_backtest`."""

    save = staticmethod(save_forecaster)
    title: str
    test: Backtest

    def start_backtest(self, test: Backtest) -> None:
        self.test = test
        self.calibrations: dict[str, dict[str, float]] = {}
        self.caveats: dict[str, str] = {}
        self.covariates: dict[str, list[str]] = {}
        asks = "groups" in self.values
        self.groups, self.ratings = (
            groups_and_ratings(self.values, test.meters) if asks else (None, {})
        )
        self.totals: dict[str, ScoredTotals] = {}
        test.scratch = self.folder.path if processes.is_leader() else None
        for name in BASELINES:
            self.board.add(name, *self._judged(name, test.baseline(name))[:2], is_baseline=True)

    def _judged(self, label: str, forecaster: Backtestable) -> Judged:
        """Scores a forecaster. With sums, it reconciles the homes and keeps one seed's totals."""
        if self.groups is None:
            return self.test.judge(forecaster)
        made = self.test.forecast(forecaster)
        found = self.test.with_totals(require_forecaster(forecaster, "--groups"), made, self.groups)
        if label not in self.totals:
            scores, frame = self.test.score_totals(found), self.test.total_frame(found)
            self.totals[label] = ScoredTotals(scores, frame)
        return self.test.judge_made(found.homes)

    def with_covariates_in_use(self, readings: Readings) -> Readings:
        """Returns the load, and the covariates that a network of the run names."""
        per_day, names = clock.steps_per_day(readings.step), set[str]()
        for variant in self.variants:
            network = forecast_network(variant.settings.architecture, per_day, self.values.horizon)
            names.update(network.covariates + network.past_covariates)
        kept = {name: values for name, values in readings.covariates.items() if name in names}
        return dataclasses.replace(readings.only_load(), covariates=kept)

    @property
    def past(self) -> Readings:
        """Gives what a method may learn from: the days before the test span, without new meters."""
        readings, new = self.test.readings, np.array(self.test.meters)[self.test.new].tolist()
        return readings.between(0, self.test.split.test_from).without(new)

    @property
    def validation_from(self) -> pd.Timestamp:
        return self.test.readings.edges[self.test.split.validation_from]

    def add(self, label: str, forecaster: Backtestable, seed: int | None = None) -> None:
        self.board.add(label, *self._backtest(label, forecaster), seed=seed)

    def score(self, trial: Trial, **facts: object) -> None:
        self.board.add_trial(trial, *self._backtest(trial.label, trial.fitted.forecaster), **facts)

    def _backtest(self, label: str, forecaster: Backtestable) -> tuple[object, pd.DataFrame]:
        kept, scores, calibration = self._judged(label, forecaster)
        if caveat := learned_caveat(forecaster, self.test.readings, self.test.split.test_from):
            self.caveats[label] = caveat
        self.calibrations.setdefault(label, calibration)
        if isinstance(forecaster, Forecaster):
            self.covariates[label] = known_ahead(forecaster.network, self.test.readings)
        return kept, scores

    def metrics(self) -> dict[str, Any]:
        test, board, (first, *others) = self.test, self.board, self.board.labels

        faulty = {
            meter for fitted in board.fitted.values() for meter in getattr(fitted, "faulty", ())
        }
        honest = ~test.new & ~pd.Index(test.meters).isin(faulty)
        groups = {
            "scores": ~test.new,
            "new_households": test.new,
            "honest_households": honest & bool(faulty),
        }
        methods = board.metrics(
            lambda scores: {name: test.summary(scores, x) for name, x in groups.items() if x.any()}
        )
        for method in methods.values():
            if len(seeds := method.get("seeds", ())) > 1:
                method["over_seeds"] = mean_interval(
                    [forecast_report.headline(seed)["median"] for seed in seeds]
                )
        self.compared = honest
        return {
            "horizon": test.horizon,
            "quantity": test.readings.channels[0],
            "lead": test.cases.lead,
            "learned_test_days": list(self.caveats),
            "totals": {label: x.scores.to_dict("index") for label, x in self.totals.items()},
            "split": test.split.stamps(test.readings),
            "households": int((test.scored & ~test.new).sum()),
            "new_households": int((test.scored & test.new).sum()),
            "honest_households": int((test.scored & groups["honest_households"]).sum()),
            "faulty": sorted(faulty),
            "methods": methods,
            "pairwise": board.pairs(self.errors_compared).to_dict("records"),
            "calibration": self.calibrations,
            "known_covariates": {label: names for label, names in self.covariates.items() if names},
            "diebold_mariano": {
                x: test.significance(board[first].output, board[x].output) for x in others
            },
        }

    def errors_compared(self, scores: pd.DataFrame) -> pd.Series:
        return scores.rmse[self.compared]

    def result_tables(self, metrics: Metrics) -> dict[str, Frames]:
        pairs = {"comparisons.csv": pd.DataFrame(metrics["pairwise"])}
        sums = (with_method(label, self.totals[label].frame.copy()) for label in self.board.labels)
        tables = super().result_tables(metrics) | pairs
        return tables | ({"totals.parquet": sums} if self.totals else {})

    def tables(self, metrics: Metrics) -> list[Table]:
        """Returns the command's own tables, for the terminal and the page."""
        return []

    def sections(self, metrics: Metrics) -> list[Table | Chart]:
        """Returns what the command adds to the page alone."""
        return []

    def verdict(self) -> str | None:
        """Returns the command's own verdict, if any. The first of its `tables` backs that."""
        return None

    def report(self, metrics: Metrics) -> Report:
        what = {"net": "net load of ", "export": "export of "}.get(metrics["quantity"], "")
        gap = f" after a gap of {metrics['lead']} × {self.step}" * bool(metrics["lead"])
        ahead = f"{self.test.horizon} × {self.step} ahead{gap}"
        subtitle = f"{what}{self.subject}, {ahead}, {tested(metrics)}"
        own, verdict, label = self.tables(metrics), self.verdict(), metrics["model"]
        first, rest = (own[:1], own[1:]) if verdict else ([], own)
        leader, pairs = forecast_report.by_headline(metrics)[0], pd.DataFrame(metrics["pairwise"])
        standing = self.board.standing(leader, self.errors_compared, pairs)
        scores = forecast_report.score_tables(metrics, standing.tied)
        seeds = forecast_report.seed_table(metrics, standing.tied)
        paired = forecast_report.pair_table(metrics)
        exports = {"table.tex": first or scores, "seeds.tex": seeds, "pairs.tex": paired}
        tables = [
            *first,
            *forecast_report.totals_table(metrics),
            *forecast_report.day_table(metrics),
            *scores,
            *rest,
            *seeds,
        ]
        more: list[Table | Chart] = [
            *(
                [forecast_report.totals_chart(self.totals[label].frame, label)]
                if self.totals
                else []
            ),
            *(
                [forecast_report.spread_chart(self.board, metrics)]
                if metrics["households"] > 1
                else []
            ),
            forecast_report.example_chart(self.test, self.board[label], label),
            *forecast_report.calibration_chart(metrics),
            *self.sections(metrics),
            *forecast_report.bytes_chart(self.board.curves(), metrics),
            *forecast_report.sweep_charts(metrics),
            *paired,
            forecast_report.significance_table(metrics),
            *traffic_table(metrics),
        ]
        of_meters = forecast_report.forecast_verdict(metrics, standing)
        verdict = verdict or forecast_report.totals_verdict(metrics) + of_meters
        verdict += forecast_report.covariates_caveat(metrics)
        verdict = " ".join([verdict, *dict.fromkeys(self.caveats.values())])
        files = {name: found[0] for name, found in exports.items() if found}
        return Report(self.title, subtitle, verdict, tables, more, files)
