"""Trains a forecaster for each pool of similar windows, and compares ways to pool on a test span.

  meterax pooling --data=homes.csv --step=15min --out=runs/pooling
  meterax pooling --data=homes.csv --households=120 --method=all --mc_dropout=0.3

All readings are in one place. Without --data it uses simulated households.
"""

import sys

from absl import flags

from meterax.common.data.splits import hold_out, shuffled
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import forecast_report, pooling_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.forecasting import save_forecaster
from meterax.forecasting.task import untrainable
from meterax.meta import FittedPools, PoolingSettings, fit_pooling, pooling_settings
from meterax.meta.pooling.settings import DEFAULT_METHOD, METHODS
from meterax.synthetic import Simulation

_HOLDOUT, _FEWEST_TO_HOLD_OUT = 0.1, 5

FLAGS = run_flags.define("pooling", METHODS, DEFAULT_METHOD)
flags.DEFINE_integer("horizon", 1, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_float(
    "holdout", None, "Share of the homes to test as new ones; a tenth of five or more.", 0, 1, FLAGS
)
flags.DEFINE_integer("households", None, "Use only this many, drawn at random.", 1, None, FLAGS)
run_flags.define_settings(FLAGS, PoolingSettings)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, PoolingSettings, pooling_settings)
    simulation = Simulation(8, 21, step="1h") if values.preset == "quick" else Simulation(50, 56)
    readings = run_flags.load_or_simulate(values, simulation).only_load()
    if values.households:
        readings = readings.select(
            sorted(shuffled(readings.meters, values.seed)[: values.households])
        )
    readings, split = run_flags.cut(values, readings)
    usual = _HOLDOUT * (len(readings.meters) >= _FEWEST_TO_HOLD_OUT)
    new = hold_out(
        readings.meters, usual if values.holdout is None else values.holdout, values.seed
    )
    past = readings.between(0, split.test_from).select([m for m in readings.meters if m not in new])
    not_trained = untrainable(past.between(0, split.validation_from))
    comparison = Comparison(readings, split, values.horizon, new)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedPools:
        return fit_pooling(
            *(past, values.horizon, variant.method, variant.settings),
            validation_from=readings.edges[split.validation_from],
            seed=seed,
            monitor=monitor,
        )

    firsts: dict[str, FittedPools] = {}
    for training in trainings(values, run, variants, fit, save_forecaster):
        fitted = training.fitted
        firsts.setdefault(training.label, fitted)
        entry = comparison.add(training.label, fitted.forecaster)
        entry.facts.append(training.facts() | {"pool_sizes": fitted.sizes, "bic": fitted.bic})
        entry.histories.append(fitted.history)
    pooling_report.publish(run, comparison, firsts, setup_facts(variants, not_trained))


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
