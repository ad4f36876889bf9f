"""Trains forecasters across households, and compares them on a test span.

  meterax federated --data=homes.csv --step=1h --horizon=24 --out=runs/homes
  meterax federated --data=homes.csv --method=fedavg,hierarchical:clusters=4 --seeds=5

Without --data it uses simulated households. Settings that are not given come from --preset.
"""

import collections
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import hold_out
from meterax.common.errors import MeteraxError
from meterax.common.parallel import Engine
from meterax.common.training.loop import Monitor
from meterax.experiments import cli
from meterax.experiments.report.charts import learning_curves
from meterax.experiments.report.page import Chart, Metrics, Table
from meterax.experiments.runs import machines, run_flags
from meterax.experiments.runs.forecasts import ForecastExperiment
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Trial
from meterax.experiments.runs.shares import own_share
from meterax.federated.trainer import ALGORITHMS, find_method, method_obstacle
from meterax.forecasting.fitting import FittedForecaster, fit_forecaster
from meterax.forecasting.scoring import Backtest
from meterax.forecasting.settings import DEFAULT_METHOD, ForecasterSettings, forecaster_settings
from meterax.forecasting.task import untrainable
from meterax.synthetic.households import Simulation

METHODS = ALGORITHMS

_CURVES_NOTE = (
    "Means over seeds. Errors are divided by each home's own scale, which differs between "
    "architectures. Validation stops where a method goes on to learn the validation days."
)


class FederatedForecasting(ForecastExperiment):
    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = ForecasterSettings, staticmethod(forecaster_settings)
    title = "Federated forecasting"

    def choose_variants(self) -> list[Variant]:
        """`all` stands for the methods that can honour --epsilon and --aggregator."""
        values = self.values
        asked = ForecasterSettings(
            epsilon=values.epsilon or math.inf, aggregator=values.aggregator or "mean"
        )
        able = [name for name in METHODS if not method_obstacle(name, asked)]
        variants = run_flags.variants(values, METHODS, self.settings, self.presets, able)
        for variant in variants:
            find_method(variant.method, variant.settings)
        if values.secret_seed and not all(variant.settings.private for variant in variants):
            raise MeteraxError("--secret_seed is for private training. Give --epsilon too.")
        if len(networks := {variant.settings.architecture for variant in variants}) > 1:
            cli.say(f"warning: the methods use different networks: {', '.join(sorted(networks))}.")
        return variants

    def prepare(self) -> Readings:
        values, private = self.values, [variant.settings.private for variant in self.variants]
        size = (12, 28) if values.preset == "quick" else (Simulation.households, Simulation.days)
        readings = own_share(run_flags.load_or_simulate(values, Simulation(*size, step="1h")))
        horizon = values.horizon or (
            1 if values.preset == "paper" else clock.steps_per_day(readings.step)
        )
        readings, split = run_flags.cut(values, readings, by_time=any(private))
        new = hold_out(processes.all_names(readings.meters), values.holdout, values.seed)
        if not all(private):
            self.not_trained = untrainable(readings.between(0, split.validation_from).without(new))
        self.start_backtest(Backtest(readings, split, horizon, new))
        return readings

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> FittedForecaster:
        return fit_forecaster(
            self.past,
            self.test.horizon,
            variant.method,
            variant.settings,
            validation_from=self.validation_from,
            seed=None if self.values.secret_seed else seed,
            engine=Engine(self.values.block),
            monitor=monitor,
        )

    def score(self, trial: Trial, **facts: object) -> None:
        fitted = trial.fitted
        per_round = fitted.traffic["updates"] / fitted.history[-1]["step"]
        facts |= fitted.traffic | {
            "updates_per_second": per_round * trial.steps_per_second,
            "privacy": fitted.guarantee and fitted.guarantee._asdict(),
            "personal_ridge": fitted.forecaster.ridge,
        }
        if found := fitted.clustering:
            sizes = np.bincount(found.groups).tolist()
            facts["clusters"] = {
                "sizes": sizes,
                "wcss": float(found.wcss),
                "iterations": int(found.iterations),
            }
        super().score(trial, **facts)

    def metrics(self) -> dict[str, Any]:
        return {
            "privacy": self.board[self.variants[0].label].facts[0]["privacy"]
        } | super().metrics()

    def sections(self, metrics: Metrics) -> list[Table | Chart]:
        charts: list[Table | Chart] = [*learning_curves(self.board.histories, _CURVES_NOTE)]
        for label in [label for label, fitted in self.board.fitted.items() if fitted.clustering][
            :1
        ]:
            found = self.board[label].fitted.clustering
            charts.append(
                _centroids(label, found.clusters.centroids, np.bincount(found.groups).tolist())
            )
        if len({variant.settings.epsilon for variant in self.variants}) > 1:
            points = collections.defaultdict(list)
            for label, method, settings in self.variants:
                points[method].append(
                    (settings.epsilon, metrics["methods"][label]["scores"]["rmse_ratio"])
                )
            charts.append(_privacy_cost(points))
        return charts

    def conclude(self, metrics: dict[str, Any]) -> None:
        super().conclude(metrics)
        if metrics["privacy"] and not self.values.secret_seed:
            cli.say(
                "Whoever knows --seed can undo the noise. To share a model, give --secret_seed."
            )


def _centroids(label: str, profiles: np.ndarray, sizes: list[int]) -> Chart:
    chart = Chart(f"Clusters of {label}", "Centroids of the homes' weekday profiles, first seed.")
    with chart.draw(height=3) as (axes,):
        for profile, size in zip(profiles, sizes, strict=True):
            axes.plot(np.arange(len(profile)) * 24 / len(profile), profile, label=f"{size} homes")
        axes.set(xlabel="hour of the day", ylabel="load ÷ the home's range", xticks=range(0, 25, 3))
        axes.legend()
    return chart


def _privacy_cost(points: Mapping[str, list[tuple[float, dict[str, float]]]]) -> Chart:
    """Of each method's (ε, summary of the RMSE ratio). An infinite ε is drawn as a level."""
    chart = Chart("Accuracy against ε", "Medians over households, with 95% intervals.")
    with chart.draw(height=3.2) as (axes,):
        ticks = set()
        for number, (method, found) in enumerate(points.items()):
            table, color = pd.DataFrame(dict(found)).T.sort_index(), f"C{number}"
            if np.inf in table.index:
                level = table["median"][np.inf]
                axes.axhline(level, color=color, linestyle="--", label=f"{method}, not private")
            if len(table := table[table.index < np.inf]):
                axes.plot(table["median"], marker="o", color=color, label=method)
                axes.fill_between(table.index, table.low, table.high, color=color, alpha=0.15)
                ticks |= set(table.index)
        axes.axhline(1, color="#495057", linewidth=1, label="seven-day mean")
        axes.set(xscale="log", xlabel="ε (smaller is more private)", ylabel="RMSE ratio")
        axes.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
        axes.minorticks_off()
        axes.legend()
    return chart


FLAGS, main = FederatedForecasting.command("federated")
flags.DEFINE_integer(
    "horizon", None, "Steps to forecast; by default a day, or 1 for --preset=paper.", 1, None, FLAGS
)
flags.DEFINE_float("holdout", 0.0, "Share of the homes to test as new ones.", 0, 1, FLAGS)
flags.DEFINE_integer(
    "block", None, "Homes under one vmap; suits the device by default.", 1, None, FLAGS
)
flags.DEFINE_bool(
    "secret_seed", False, "Train with a seed that nobody knows, as --epsilon needs.", FLAGS
)
machines.define(FLAGS)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
