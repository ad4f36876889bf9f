"""Trains forecasters across households, and compares them on a test span.

  meterax federated --data=homes.csv --step=1h --horizon=24 --out=runs/homes
  meterax federated --data=homes.csv --method=fedavg,hierarchical:clusters=4 --seeds=5

Without --data it uses simulated households. Settings that are not given come from --preset.
"""

import collections
import dataclasses
import sys
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common import MeteraxError, processes
from meterax.common.data import clock
from meterax.common.data.shares import own_share
from meterax.common.data.splits import hold_out, split_in_time
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.report import forecast_charts, forecast_report
from meterax.experiments.report.page import Chart
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.comparison import Comparison
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.terminal import ProgressBar
from meterax.experiments.runs.trainings import trainings
from meterax.federated import Engine, Fitted, Settings, fit_forecaster, preset_settings
from meterax.federated.forecasters.fitting import untrainable
from meterax.federated.forecasters.methods import METHODS, PRIVATE_METHODS, find_method
from meterax.federated.forecasters.settings import DEFAULT_METHOD
from meterax.forecasting import save_forecaster
from meterax.synthetic import Simulation

FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "federated", METHODS, DEFAULT_METHOD)
run_flags.define_settings(FLAGS, Settings)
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


def main(values: flags.FlagValues) -> None:
    with machines.joined(values):
        unless_finished(_compare, values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    every = PRIVATE_METHODS if values.epsilon else ()
    variants = run_flags.variants(values, METHODS, Settings, every)
    settings = {v.label: preset_settings(v.method, values.preset, **v.changes) for v in variants}
    for variant in variants:
        find_method(variant.method, settings[variant.label])
    private = [chosen.private for chosen in settings.values()]
    if values.secret_seed and not all(private):
        raise MeteraxError("--secret_seed is for private training. Give --epsilon too.")
    if len(networks := {chosen.architecture for chosen in settings.values()}) > 1:
        cli.say(f"warning: the methods use different networks: {', '.join(sorted(networks))}.")

    size = {"households": 12, "days": 28} if values.preset == "quick" else {}
    simulation = Simulation(step="1h", **size)  # type: ignore[arg-type]
    readings = own_share(run_flags.load_or_simulate(values, simulation))
    per_day = clock.steps_per_day(readings.step)
    horizon = values.horizon or (1 if values.preset == "paper" else per_day)
    dates = values.train_from, values.test_from, values.test_until
    split = split_in_time(readings, *dates, values.validation_days, by_time=any(private))
    readings, split = readings.between(split.train_from, split.test_until), split.from_zero()
    new = hold_out(processes.all_names(readings.meters), values.holdout, values.seed)
    members = pd.Index(readings.meters).difference(new, sort=False)
    past = readings.between(0, split.test_from).select(members.tolist())
    not_trained = {} if all(private) else untrainable(past.between(0, split.validation_from))
    comparison = Comparison(readings, split, horizon, new)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> Fitted:
        return fit_forecaster(
            past,
            horizon,
            variant.method,
            settings[variant.label],
            validation_from=readings.edges[split.validation_from],
            seed=None if values.secret_seed else seed,
            engine=Engine(values.block),
            monitor=monitor,
        )

    charts: list[Chart] = []
    for training in trainings(values, run, variants, fit):
        fitted = training.fitted
        entry = comparison.add(training.label, fitted.forecaster)
        entry.facts.append(training.facts() | _facts(fitted, training.bar))
        entry.histories.append(fitted.history)
        if training.first and processes.is_leader():
            save_forecaster(fitted.forecaster, run.result("model"), overwrite=True)
        if fitted.clustering and not charts:
            centroids = np.asarray(fitted.clustering.clusters.centroids)
            sizes = entry.facts[-1]["clusters"]["sizes"]
            charts.append(forecast_charts.centroids(training.label, centroids, sizes))
    if len({chosen.epsilon for chosen in settings.values()}) > 1:
        points = collections.defaultdict(list)
        for variant in variants:
            ratio = comparison.summary(comparison.entries[variant.label].households)["rmse_ratio"]
            points[variant.method].append((settings[variant.label].epsilon, ratio))
        charts.append(forecast_charts.privacy_cost(points))
    extra = {
        "model": variants[0].label,
        "privacy": comparison.entries[variants[0].label].facts[0]["privacy"],
        "settings": {label: dataclasses.asdict(chosen) for label, chosen in settings.items()},
        "not_trained": not_trained,
    }
    charts = forecast_report.curves(comparison) + charts
    forecast_report.publish(run, "Federated forecasting", comparison, extra, charts)
    if extra["privacy"] and not values.secret_seed:
        cli.say("Whoever knows --seed can undo the noise. To share a model, give --secret_seed.")


def _facts(fitted: Fitted, bar: ProgressBar) -> dict[str, Any]:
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
