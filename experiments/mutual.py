"""Forecasts each appliance of each home minutes ahead, by federated mutual learning.

  meterax mutual --data=appliances.csv --step=1min --horizon=6 --method=all

The file has a column for each appliance, such as kettle_w. Without dates, the last fifth of all
readings is the test span of every home. Without --data it uses simulated households. Persistence,
the naive model, is always scored.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common.data.clock import steps_per_day
from meterax.common.data.readings import Readings
from meterax.common.data.splits import Split
from meterax.common.errors import MeteraxError, name_some
from meterax.common.training.loop import Monitor
from meterax.experiments import cli
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.experiment import Experiment, FederatedExperiment
from meterax.experiments.runs.report import (
    COVERAGE,
    Chart,
    Column,
    Metrics,
    Report,
    Table,
    draw_forecast,
    label_panels,
    learning_curves,
    ranking,
    score_table,
    traffic_table,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Trial
from meterax.forecasting.appliances.forecaster import ApplianceBacktest
from meterax.forecasting.appliances.task import select_appliances, split_each_home
from meterax.forecasting.appliances.training import (
    METHODS,
    ApplianceSettings,
    FittedAppliances,
    appliance_settings,
    fit_on_spans,
    idle_settings,
    untrainable_homes,
)
from meterax.forecasting.models import save_forecaster
from meterax.synthetic.households import Simulation

DEFAULT_METHOD, NAIVE = "mutual", "persistence"

_MOST_EXAMPLES, _EXAMPLE_STEPS = 6, 180


class ApplianceExperiment(Experiment):
    """Scores appliance forecasts beside persistence, and reports on them."""

    test: ApplianceBacktest

    def start_backtest(self, test: ApplianceBacktest) -> None:
        self.test = test
        self.board.add(NAIVE, test.reference, test.score(test.reference), is_baseline=True)

    def metrics(self) -> dict[str, Any]:
        def summary(scores: pd.DataFrame) -> dict[str, Any]:
            by_appliance = scores.groupby("channel").mean().to_dict("index")
            return {"scores": scores.mean().to_dict(), "appliances": by_appliance}

        readings, splits = self.test.readings, zip(*self.test.spans, strict=True)
        spans = {
            m: Split(*x).stamps(readings) for m, x in zip(readings.meters, splits, strict=True)
        }
        return {
            "horizon": self.test.horizon,
            "spans": spans,
            "methods": self.board.metrics(summary),
        }

    def report(self, metrics: Metrics) -> Report:
        ahead = f"{self.test.horizon} × {self.step} ahead"
        subtitle = f"{self.subject}, {len(self.test.readings.channels)} appliances, {ahead}"
        scores = {name: found["scores"] for name, found in metrics["methods"].items()}
        errors = {name: scores[name]["scaled_mse"] for name in ranking(scores, "scaled_mse")}
        best = next(name for name in errors if name != NAIVE)
        if errors[best] < errors[NAIVE]:
            gain = 1 - errors[best] / errors[NAIVE]
            standing = self.board.standing(best, lambda x: x.scaled_mse.groupby("meter").mean())
            verdict = f"{standing}: its scaled MSE is {gain:.1%} below that of persistence."
        else:
            verdict = (
                f"No method beats persistence, whose scaled MSE is {errors[NAIVE]:.3g}. "
                f"That of {best} is {errors[best]:.3g}."
            )
        tables = [_scores(scores), _by_appliance(metrics, list(errors))]
        note = "Means over seeds. The training loss of mutual is that of two models."
        charts = _examples(self, metrics["model"]), *learning_curves(self.board.histories, note)
        more: list[Table | Chart] = [*charts, *traffic_table(metrics)]
        return Report("Appliance forecasting", subtitle, verdict, tables, more)


class MutualLearning(FederatedExperiment, ApplianceExperiment):
    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = ApplianceSettings, staticmethod(appliance_settings)
    idle = staticmethod(idle_settings)
    save = staticmethod(save_forecaster)

    def prepare(self) -> Readings:
        values = self.values
        days = 5 if values.preset == "quick" else 60
        readings = run_flags.load_or_simulate(
            values, Simulation(4, days, step="1min", appliances=True)
        )
        known = select_appliances(readings).channels
        if unknown := [name for name in values.appliances or () if name not in known]:
            raise MeteraxError(
                f"There is no appliance {unknown[0]}. Choose from {name_some(known)}."
            )
        readings = select_appliances(readings, list(dict.fromkeys(values.appliances or ())))
        spans = split_each_home(
            readings, *run_flags.dates(values), values.validation_days, self.private
        )
        if values.train_days:
            first = spans.validation_from - values.train_days * steps_per_day(readings.step)
            spans = spans._replace(train_from=np.maximum(first, spans.train_from))
        if not self.private:
            self.not_trained = untrainable_homes(readings, spans, values.horizon)
        self.start_backtest(ApplianceBacktest(readings, spans, values.horizon))
        return readings

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> FittedAppliances:
        test = self.test
        return fit_on_spans(
            test.readings,
            test.spans,
            test.horizon,
            variant.method,
            variant.settings,
            self.training_seed(variant, seed),
            monitor=monitor,
        )

    def score(self, trial: Trial) -> None:
        made = self.test.forecast(trial.fitted.forecaster)
        self.board.add_trial(trial, made, self.test.score(made), **trial.fitted.traffic)


def _scores(scores: Mapping[str, Metrics]) -> Table:
    rows = 1000 * pd.DataFrame(scores).T
    rows["coverage_80"] = (rows.coverage_80 / 1000).drop(NAIVE)
    columns = [Column("scaled_mse", "scaled MSE × 1000", "{:.4g}", 0)]
    for other in (x for x in (NAIVE, "fedavg") if scores.get(x, {}).get("scaled_mse")):
        rows[other] = 1 - rows.scaled_mse / rows.scaled_mse[other]
        columns.append(Column(other, f"gain over {other}", "{:+.1%}", 1))
    columns += [Column(x, f"{x.upper()} W", "{:.1f}", 0) for x in ("rmse", "mae")] + [COVERAGE]
    note = (
        "Means over the appliances of all homes. Scaled errors are shares of an appliance's range "
        "in its training span, and leave out one that never ran there. "
        "Coverage is the share of readings from q10 to q90; it exceeds 0.8 "
        "where an idle appliance reads exactly zero."
    )
    return score_table("Test scores", rows.to_dict("index"), columns, note, rank_by="scaled_mse")


def _by_appliance(metrics: Metrics, labels: list[str]) -> Table:
    found = {name: metrics["methods"][name]["appliances"] for name in labels}
    rows = {name: {x: 1000 * one["rmse"] for x, one in own.items()} for name, own in found.items()}
    columns = [Column(appliance, appliance, "{:.1f}", 0) for appliance in found[NAIVE]]
    return score_table("RMSE of each appliance, in W", rows, columns)


def _examples(run: ApplianceExperiment, label: str) -> Chart:
    chart = Chart(f"Forecasts of {label}", "Around each appliance's highest test reading.")
    readings, made = run.test.readings, run.board[label].output
    channels = np.flatnonzero(np.isfinite(run.test.actual).any((0, 1, 2)))[:_MOST_EXAMPLES]
    with chart.draw(len(channels), height=0.6 + 1.7 * len(channels)) as panels:
        for axes, channel in zip(panels, channels, strict=True):
            actual = run.test.actual[..., channel].reshape(len(readings.meters), -1)
            row, peak = np.unravel_index(np.nanargmax(actual), actual.shape)
            steps = (run.test.origins[row, :, None] + np.arange(run.test.horizon)).ravel()
            near = (np.abs(steps - steps[peak]) < _EXAMPLE_STEPS // 2) & np.isfinite(actual[row])
            minutes = (steps[near] - steps[peak]) * readings.step.total_seconds() / 60
            shown = (values[row, ..., channel].ravel()[near] for values in made.band)
            title = f"{readings.channels[channel]} of {readings.meters[row]}"
            draw_forecast(axes, title, minutes, actual[row, near], *shown)
        label_panels(panels, "minutes from the highest reading")
    return chart


FLAGS, main = MutualLearning.command("mutual")
flags.DEFINE_integer("horizon", 6, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_list("appliances", None, "Appliances to forecast; by default all.", FLAGS)
flags.DEFINE_integer(
    "train_days", None, "Train on only so many days before each home's validation.", 1, None, FLAGS
)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
