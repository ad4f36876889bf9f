"""Trains disaggregation of the mains into appliances, and tests it on other homes.

  meterax nilm --data=homes.csv --train_meters=a,b --test_meters=c --out=runs/nilm

The files hold the mains and a column for each appliance. By default the last home is the test home.
A home that is on both sides is split in time. Without --data it uses simulated households.
"""

import dataclasses
import sys

import numpy as np
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.data.splits import split_in_time
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.report import nilm_report
from meterax.experiments.runs import machines, run_flags
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.nilm_comparison import NilmComparison
from meterax.experiments.runs.trainings import trainings
from meterax.nilm import (
    DisaggregatorSettings,
    FittedDisaggregator,
    disaggregator_settings,
    fit_disaggregator,
    save_disaggregator,
)
from meterax.nilm.labels import appliance_names
from meterax.nilm.settings import DEFAULT_METHOD, METHODS
from meterax.synthetic import Simulation

FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "nilm", METHODS, DEFAULT_METHOD)
flags.DEFINE_list("train_meters", None, "The homes to learn; by default all others.", FLAGS)
flags.DEFINE_list("test_meters", None, "The homes to test on; by default all others.", FLAGS)
flags.DEFINE_list("appliances", None, "Those to learn; by default all. Others distract.", FLAGS)
run_flags.define_settings(FLAGS, DisaggregatorSettings)


def main(values: flags.FlagValues) -> None:
    machines.use_every_core()
    unless_finished(_compare, values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, DisaggregatorSettings)
    settings = {
        v.label: disaggregator_settings(v.method, values.preset, **v.changes) for v in variants
    }
    size = (4, 5) if values.preset == "quick" else (10, 30)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1min", appliances=True))
    training, test = _split(values, readings)
    comparison = NilmComparison(training, test, appliance_names(training, values.appliances))
    run.start(readings)

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedDisaggregator:
        return fit_disaggregator(
            *(training, settings[variant.label]),
            appliances=comparison.appliances,
            validation_days=values.validation_days,
            seed=seed,
            monitor=monitor,
        )

    for trained in trainings(values, run, variants, fit):
        comparison.add_trained(trained)
        if trained.first:
            save_disaggregator(trained.fitted.disaggregator, run.result("model"), overwrite=True)
    chosen = {label: dataclasses.asdict(each) for label, each in settings.items()}
    nilm_report.publish(run, comparison, {"model": variants[0].label, "settings": chosen})


def _split(values: flags.FlagValues, readings: Readings) -> tuple[Readings, Readings]:
    """The readings to train on, and those to test on."""
    appliance_names(readings)
    labelled = np.isfinite(readings.kw[:, :, 1:]).any((1, 2))
    homes = np.array(readings.meters)[labelled].tolist()
    train, test = (
        list(dict.fromkeys(names or ())) for names in (values.train_meters, values.test_meters)
    )
    test = test or ([home for home in homes if home not in train] or train if train else homes[-1:])
    train = train or [home for home in homes if home not in test] or test
    training, testing = readings.select(train), readings.select(test)
    first = readings.index(values.train_from) if values.train_from else 0
    stop = readings.index(values.test_until) if values.test_until else readings.length
    cut = (readings.length, 0)
    if values.test_from or set(train) & set(test):
        both = readings.select(list(dict.fromkeys(train + test))) if values.test_from else testing
        dates = values.train_from, values.test_from, values.test_until
        cut = (split_in_time(both, *dates, validate=False).test_from,) * 2
    if first >= cut[0] or cut[1] >= stop:
        raise MeteraxError("--train_from and --test_until must lie within the readings.")
    return training.between(first, cut[0]), testing.between(cut[1], stop)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
