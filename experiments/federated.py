"""Trains forecasters across households, and compares them on a test span.

  meterax federated --data=homes.csv --step=1h --horizon=24 --out=runs/homes
  meterax federated --data=homes.csv --method=fedavg,hierarchical:clusters=4 --seeds=5

Without --data it uses simulated households. Settings that are not given come from --preset.
"""

import collections
import sys
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common import MeteraxError, processes
from meterax.common.data import clock
from meterax.common.data.splits import hold_out
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import forecast_charts, forecast_report
from meterax.experiments.report.page import Chart
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.shares import own_share
from meterax.experiments.runs.terminal import ProgressBar
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.federated import Engine
from meterax.federated.trainer import ALGORITHMS as METHODS
from meterax.federated.trainer import find_method
from meterax.forecasting import save_forecaster
from meterax.forecasting.fitting import FittedForecaster, fit_forecaster
from meterax.forecasting.settings import DEFAULT_METHOD, ForecasterSettings, forecaster_settings
from meterax.forecasting.task import untrainable
from meterax.synthetic import Simulation

FLAGS = run_flags.define("federated", METHODS, DEFAULT_METHOD)
run_flags.define_settings(FLAGS, ForecasterSettings)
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


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    every = (
        [name for name, method in METHODS.items() if method.aggregates] if values.epsilon else ()
    )
    variants = run_flags.variants(values, METHODS, ForecasterSettings, forecaster_settings, every)
    for variant in variants:
        find_method(variant.method, variant.settings)
    private = [variant.settings.private for variant in variants]
    if values.secret_seed and not all(private):
        raise MeteraxError("--secret_seed is for private training. Give --epsilon too.")
    if len(networks := {variant.settings.architecture for variant in variants}) > 1:
        cli.say(f"warning: the methods use different networks: {', '.join(sorted(networks))}.")

    size = {"households": 12, "days": 28} if values.preset == "quick" else {}
    simulation = Simulation(step="1h", **size)  # type: ignore[arg-type]
    readings = own_share(run_flags.load_or_simulate(values, simulation))
    per_day = clock.steps_per_day(readings.step)
    horizon = values.horizon or (1 if values.preset == "paper" else per_day)
    readings, split = run_flags.cut(values, readings, by_time=any(private))
    new = hold_out(processes.all_names(readings.meters), values.holdout, values.seed)
    members = pd.Index(readings.meters).difference(new, sort=False)
    past = readings.between(0, split.test_from).select(members.tolist())
    not_trained = {} if all(private) else untrainable(past.between(0, split.validation_from))
    comparison = Comparison(readings, split, horizon, new)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedForecaster:
        return fit_forecaster(
            past,
            horizon,
            variant.method,
            variant.settings,
            validation_from=readings.edges[split.validation_from],
            seed=None if values.secret_seed else seed,
            engine=Engine(values.block),
            monitor=monitor,
        )

    charts: list[Chart] = []
    for training in trainings(values, run, variants, fit, save_forecaster):
        fitted = training.fitted
        entry = comparison.add(training.label, fitted.forecaster)
        entry.facts.append(training.facts() | _facts(fitted, training.bar))
        entry.histories.append(fitted.history)
        if fitted.clustering and not charts:
            centroids = np.asarray(fitted.clustering.clusters.centroids)
            sizes = entry.facts[-1]["clusters"]["sizes"]
            charts.append(forecast_charts.centroids(training.label, centroids, sizes))
    if len({variant.settings.epsilon for variant in variants}) > 1:
        points = collections.defaultdict(list)
        for variant in variants:
            ratio = comparison.summary(comparison.entries[variant.label].households)["rmse_ratio"]
            points[variant.method].append((variant.settings.epsilon, ratio))
        charts.append(forecast_charts.privacy_cost(points))
    privacy = comparison.entries[variants[0].label].facts[0]["privacy"]
    extra = setup_facts(variants, not_trained) | {"privacy": privacy}
    charts = forecast_report.curves(comparison) + charts
    forecast_report.publish(run, "Federated forecasting", comparison, extra, charts)
    if privacy and not values.secret_seed:
        cli.say("Whoever knows --seed can undo the noise. To share a model, give --secret_seed.")


def _facts(fitted: FittedForecaster, bar: ProgressBar) -> dict[str, Any]:
    per_round = fitted.traffic["updates"] / fitted.history[-1]["step"]
    facts: dict[str, Any] = fitted.traffic | {
        "updates_per_second": per_round * bar.steps_per_second,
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
    return facts


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
