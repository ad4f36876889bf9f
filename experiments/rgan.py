"""Trains a generator of synthetic readings, and checks how useful and how new its samples are.

  meterax rgan --data=building.csv --out=runs/rgan
  meterax rgan --data=building.csv --method=all --covariates=temperature_c

By default the last 30% of the readings are the test span. Synthetic data is no privacy guarantee.
Without --data it uses simulated households.
"""

import dataclasses
import sys

import numpy as np
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.data.shares import reading_counts
from meterax.common.data.splits import Split, split_in_time
from meterax.common.training import Monitor
from meterax.experiments import cli, data_flags
from meterax.experiments.report import rgan_report
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.sample_comparison import SampleComparison
from meterax.experiments.runs.trainings import trainings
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

FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "rgan", METHODS, DEFAULT_METHOD)
del FLAGS.validation_days  # Blocks all through the training span validate.
data_flags.define_covariates(FLAGS, "none")
run_flags.define_settings(FLAGS, GeneratorSettings)


def main(values: flags.FlagValues) -> None:
    machines.use_every_core()
    unless_finished(_compare, values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, GeneratorSettings)
    settings = {v.label: generator_settings(v.method, values.preset, **v.changes) for v in variants}
    if len({(each.window, each.forecaster_steps) for each in settings.values()}) > 1:
        raise MeteraxError("The methods of a run must share --window and --forecaster_steps.")
    first = settings[variants[0].label]
    size = (2, 30) if values.preset == "quick" else (4, 180)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h"))
    readings = data_flags.choose_covariates(values, readings)
    split = _split(values, readings)
    readings, split = readings.between(split.train_from, split.test_until), split.from_zero()
    not_trained = unusable(readings.between(0, split.test_from), first.window)
    kept = readings.select([meter for meter in readings.meters if meter not in not_trained])
    comparison = SampleComparison(kept, split, first)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedGenerator:
        return fit_generator(
            comparison.training, settings[variant.label], seed=seed, monitor=monitor
        )

    for training in trainings(values, run, variants, fit):
        comparison.add_trained(training)
        if training.first:
            save_generator(training.fitted.generator, run.result("model"), overwrite=True)
    chosen = {label: dataclasses.asdict(each) for label, each in settings.items()}
    extra = {"model": variants[0].label, "settings": chosen, "not_trained": not_trained}
    rgan_report.publish(run, comparison, extra)


def _split(values: flags.FlagValues, readings: Readings) -> Split:
    dates = values.train_from, values.test_from, values.test_until
    split = split_in_time(readings, *dates, validate=False)
    if values.test_from:
        return split
    counts = reading_counts(readings)[split.train_from : split.test_until].cumsum()
    test = split.train_from + max(1, int(np.searchsorted(counts, _TRAINING_SHARE * counts[-1])))
    return split._replace(validation_from=test, test_from=test)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
