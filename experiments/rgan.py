"""Trains a generator of synthetic readings, and checks how useful and how new its samples are.

  meterax rgan --data=building.csv --out=runs/rgan
  meterax rgan --data=building.csv --method=all --covariates=temperature_c

By default the last 30% of the readings are the test span. Synthetic data is no privacy guarantee.
Without --data it uses simulated households.
"""

import sys

import numpy as np
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.data.splits import Split, reading_counts
from meterax.common.training import Monitor
from meterax.experiments import cli, data_flags
from meterax.experiments.comparisons.samples import SampleComparison
from meterax.experiments.report import rgan_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.synthetic import (
    FittedGenerator,
    GeneratorSettings,
    Simulation,
    fit_generator,
    generator_settings,
    save_generator,
)
from meterax.synthetic.rgan.fitting import unusable
from meterax.synthetic.rgan.settings import DEFAULT_METHOD, METHODS

_TRAINING_SHARE = 0.7

FLAGS = run_flags.define("rgan", METHODS, DEFAULT_METHOD)
del FLAGS.validation_days  # Blocks all through the training span validate.
data_flags.define_covariates(FLAGS, "none")
run_flags.define_settings(FLAGS, GeneratorSettings)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, GeneratorSettings, generator_settings)
    if len({(v.settings.window, v.settings.forecaster_steps) for v in variants}) > 1:
        raise MeteraxError("The methods of a run must share --window and --forecaster_steps.")
    first = variants[0].settings
    size = (2, 30) if values.preset == "quick" else (4, 180)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h"))
    readings = data_flags.choose_covariates(values, readings)
    readings, split = _cut(values, readings)
    not_trained = unusable(readings.between(0, split.test_from), first.window)
    kept = readings.select([meter for meter in readings.meters if meter not in not_trained])
    comparison = SampleComparison(kept, split, first)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)
    results.announce_left_out("Not scored", comparison.not_scored)

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedGenerator:
        return fit_generator(comparison.training, variant.settings, seed=seed, monitor=monitor)

    for training in trainings(values, run, variants, fit, save_generator):
        comparison.add_trained(training)
    rgan_report.publish(run, comparison, setup_facts(variants, not_trained))


def _cut(values: flags.FlagValues, readings: Readings) -> tuple[Readings, Split]:
    readings, split = run_flags.cut(values, readings, validate=False)
    if values.test_from:
        return readings, split
    counts = reading_counts(readings).cumsum()
    test = max(1, int(np.searchsorted(counts, _TRAINING_SHARE * counts[-1])))
    return readings, split._replace(validation_from=test, test_from=test)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
