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
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import dayahead_report, forecast_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.forecasting import (
    DayAheadForecaster,
    DayAheadSettings,
    FittedDayAhead,
    dayahead_settings,
    save_forecaster,
)
from meterax.forecasting.dayahead.calendar import holidays_on
from meterax.forecasting.dayahead.fitting import fit_or_correct
from meterax.forecasting.dayahead.settings import DEFAULT_METHOD, METHODS
from meterax.forecasting.dayahead.spans import usual_validation_days
from meterax.synthetic import Simulation

FLAGS = run_flags.define("dayahead", METHODS, DEFAULT_METHOD)
flags.DEFINE_integer("horizon", None, "Steps to forecast; by default a day.", 1, None, FLAGS)
flags.DEFINE_string("country", None, "Whose holidays count, such as US or AU-NSW.", FLAGS)
data_flags.define_covariates(FLAGS, "all")
run_flags.define_settings(FLAGS, DayAheadSettings)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, DayAheadSettings, dayahead_settings)
    size = (2, 40) if values.preset == "quick" else (8, 365)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h"))
    readings = data_flags.choose_covariates(values, readings)
    holidays_on(readings.times[:1], values.country)  # An unknown country fails before training.
    readings, split = run_flags.cut(values, readings, validate=False)
    usual = usual_validation_days(readings.edges[split.test_from] - readings.start)
    days, start = values.validation_days or usual, readings.edges[split.test_from]
    split = split_in_time(readings, test_from=start, validation_days=days)
    horizon = values.horizon or clock.steps_per_day(readings.step)
    comparison = Comparison(readings, split, horizon)
    run.start(readings)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    # Methods that differ in their correction alone share one first model.
    done: dict[tuple[DayAheadSettings, int], FittedDayAhead] = {}

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedDayAhead:
        base = dataclasses.replace(variant.settings, correction="none"), seed
        past, validation_from = (
            readings.between(0, split.test_from),
            readings.edges[split.validation_from],
        )
        problem = past, horizon, variant.settings, values.country, validation_from
        done[base] = fit_or_correct(done.get(base), *problem, seed, monitor)
        return done[base]

    firsts: dict[str, DayAheadForecaster] = {}
    for training in trainings(values, run, variants, fit, save_forecaster):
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
    extra = setup_facts(variants, {}) | {"covariates": list(used)}
    dayahead_report.publish(run, comparison, firsts, extra)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
