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
from meterax.experiments.comparisons.disaggregation import NilmComparison
from meterax.experiments.report import nilm_report
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.trainings import setup_facts, trainings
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

FLAGS = run_flags.define("nilm", METHODS, DEFAULT_METHOD)
flags.DEFINE_list("train_meters", None, "The homes to learn; by default all others.", FLAGS)
flags.DEFINE_list("test_meters", None, "The homes to test on; by default all others.", FLAGS)
flags.DEFINE_list("appliances", None, "Those to learn; by default all. Others distract.", FLAGS)
run_flags.define_settings(FLAGS, DisaggregatorSettings)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, DisaggregatorSettings, disaggregator_settings)
    size = (4, 5) if values.preset == "quick" else (10, 30)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1min", appliances=True))
    training, test = _split(values, readings)
    comparison = NilmComparison(training, test, appliance_names(training, values.appliances))
    run.start(readings)

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedDisaggregator:
        return fit_disaggregator(
            *(training, variant.settings),
            appliances=comparison.appliances,
            validation_days=values.validation_days,
            seed=seed,
            monitor=monitor,
        )

    for trained in trainings(values, run, variants, fit, save_disaggregator):
        comparison.add_trained(trained)
    nilm_report.publish(run, comparison, setup_facts(variants, {}))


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
    if values.test_from:
        both = readings.select(list(dict.fromkeys(train + test)))
        cut = split_in_time(both, *run_flags.dates(values), validate=False).test_from
        return training.between(first, cut), testing.between(cut, stop)
    if first >= stop:
        raise MeteraxError("--train_from and --test_until must lie within the readings.")
    before, after = training.kw.copy(), testing.kw.copy()
    for home in set(train) & set(test):
        cut = split_in_time(
            readings.select([home]), *run_flags.dates(values), validate=False
        ).test_from
        before[training.meters.index(home), cut:] = np.nan
        after[testing.meters.index(home), :cut] = np.nan
    return (
        dataclasses.replace(training, kw=before).between(first, readings.length),
        dataclasses.replace(testing, kw=after).between(0, stop),
    )


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
