"""Trains forecasters that read weather and holidays, and compares them on a test span.

  meterax dayahead --data=region.csv --country=US --out=runs/region
  meterax dayahead --data=region.csv --method=unified,informer:correction=transfer,boosting

The file's other numeric columns are covariates, and are taken as known for the forecast day.
Without --data it uses simulated households.
"""

import dataclasses
import sys

from absl import flags

from meterax.common.data import clock
from meterax.common.data.splits import split_in_time
from meterax.common.training import Monitor
from meterax.experiments import cli, data_flags
from meterax.experiments.report import dayahead_report, forecast_report
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.comparison import Comparison
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.trainings import trainings
from meterax.forecasting import (
    DayAheadForecaster,
    DayAheadSettings,
    FittedDayAhead,
    dayahead_settings,
    fit_dayahead,
    save_dayahead,
)
from meterax.forecasting.dayahead.calendar import holidays_on
from meterax.forecasting.dayahead.settings import DEFAULT_METHOD, METHODS
from meterax.forecasting.dayahead.spans import usual_validation_days
from meterax.synthetic import Simulation

FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "dayahead", METHODS, DEFAULT_METHOD)
flags.DEFINE_integer("horizon", None, "Steps to forecast; by default a day.", 1, None, FLAGS)
flags.DEFINE_string("country", None, "Whose holidays count, such as US or AU-NSW.", FLAGS)
data_flags.define_covariates(FLAGS, "all")
run_flags.define_settings(FLAGS, DayAheadSettings)


def main(values: flags.FlagValues) -> None:
    machines.use_every_core()
    unless_finished(_compare, values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, DayAheadSettings)
    settings = {v.label: dayahead_settings(v.method, values.preset, **v.changes) for v in variants}
    size = (2, 40) if values.preset == "quick" else (8, 365)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h"))
    readings = data_flags.choose_covariates(values, readings)
    holidays_on(readings.times[:1], values.country)  # An unknown country fails before training.
    dates = values.train_from, values.test_from, values.test_until
    split = split_in_time(readings, *dates, validate=False)
    usual = usual_validation_days(
        readings.edges[split.test_from] - readings.edges[split.train_from]
    )
    split = split_in_time(readings, *dates, values.validation_days or usual)
    readings, split = readings.between(split.train_from, split.test_until), split.from_zero()
    horizon = values.horizon or clock.steps_per_day(readings.step)
    comparison = Comparison(readings, split, horizon)
    run.start(readings)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    # Methods that differ in their correction alone share one first model.
    done: dict[tuple[DayAheadSettings, int], FittedDayAhead] = {}

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedDayAhead:
        base = dataclasses.replace(settings[variant.label], correction="none"), seed
        done[base] = fit_dayahead(
            *(readings.between(0, split.test_from), horizon, settings[variant.label]),
            country=values.country,
            validation_from=readings.edges[split.validation_from],
            seed=seed,
            monitor=monitor,
            uncorrected=done.get(base),
        )
        return done[base]

    firsts: dict[str, DayAheadForecaster] = {}
    for training in trainings(values, run, variants, fit):
        forecaster = training.fitted.forecaster
        firsts.setdefault(training.label, forecaster)
        entry = comparison.add(training.label, forecaster)
        entry.facts.append(training.facts())
        entry.histories.append(training.fitted.history)
        if training.first:
            used = forecaster.task.inputs.covariates
            cli.say(f"Taken as known for the forecast day: {', '.join(used) or 'no column'}.")
            unused = [name for name in readings.covariates if name not in used]
            results.announce_left_out("Not used", dict.fromkeys(unused, "constant in training"))
            save_dayahead(forecaster, run.result("model"), overwrite=True)
    extra = {
        "model": variants[0].label,
        "settings": {label: dataclasses.asdict(chosen) for label, chosen in settings.items()},
        "covariates": list(firsts[variants[0].label].task.inputs.covariates),
        "not_trained": {},
    }
    dayahead_report.publish(run, comparison, firsts, extra)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
