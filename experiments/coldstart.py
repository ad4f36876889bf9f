"""Meta-trains a forecaster for homes that have only days of history, and tests it on such homes.

  meterax coldstart --data=homes.csv --step=1h --history_days=1 --out=runs/coldstart
  meterax forecast --model=runs/coldstart --data=new_home.csv

The meters are divided into sources, validation homes and targets. A target keeps only the last
--history_days before the test span. Without --data it uses simulated households.
"""

import dataclasses
import sys

from absl import flags

from meterax.common import MeteraxError
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import coldstart_report, forecast_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.forecasting import save_forecaster
from meterax.forecasting.fitting import FittedForecaster
from meterax.forecasting.task import untrainable
from meterax.forecasting.transfer import MOST_DAYS
from meterax.meta import ColdStartSettings, coldstart_settings, fit_coldstart
from meterax.meta.coldstart.own_data import REGRESSIONS, choose_inputs
from meterax.meta.coldstart.roles import as_newcomers, assign_roles
from meterax.meta.coldstart.settings import DEFAULT_METHOD, METHODS
from meterax.synthetic import Simulation

FLAGS = run_flags.define("coldstart", METHODS, DEFAULT_METHOD)
del FLAGS.validation_days  # Homes validate here, not days.
flags.DEFINE_integer("history_days", 1, "Days of readings that a target has.", 1, MOST_DAYS, FLAGS)
flags.DEFINE_integer("horizon", 1, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_float("holdout", 0.6, "Share of the homes to test as new ones.", 0, 1, FLAGS)
run_flags.define_settings(FLAGS, ColdStartSettings)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, ColdStartSettings, coldstart_settings)
    size = (12, 28) if values.preset == "quick" else (100, 84)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h")).only_load()
    readings, split = run_flags.cut(values, readings, validate=False)
    days = values.history_days

    past, newcomers = (
        readings.between(0, split.test_from),
        as_newcomers(readings, split.test_from, days),
    )
    if not newcomers.meters:
        raise MeteraxError(
            "Too little history: no meter has a day of readings just before the test span, and "
            "some in it. Give more --history_days, or another --test_from."
        )
    unfit = untrainable(past, days + 1)
    trainable = [meter for meter in readings.meters if meter not in unfit]
    roles = assign_roles(trainable, newcomers.meters, values.holdout, values.seed)
    targets = newcomers.select(roles.targets)
    not_used = {meter: why for meter, why in unfit.items() if meter not in roles.targets}
    comparison = Comparison(targets, split, values.horizon)
    run.start(readings)
    results.announce_left_out("Not used", not_used)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedForecaster:
        return fit_coldstart(
            *(past.select(roles.sources + roles.validation), days, variant.method),
            variant.settings,
            horizon=values.horizon,
            validation_meters=roles.validation,
            targets=targets.between(0, split.test_from) if variant.method == "fedavg" else None,
            seed=seed,
            monitor=monitor,
        )

    for training in trainings(values, run, variants, fit, save_forecaster):
        coldstart_report.add_trained(comparison, training, days)
    rivals = [choose_inputs(name, past.select(roles.validation), days) for name in REGRESSIONS]
    for rival in rivals:
        comparison.add(rival.regression, rival)
    extra = setup_facts(variants, not_used) | {
        "history_days": days,
        "roles": roles._asdict(),
        "own_data": [dataclasses.asdict(rival) for rival in rivals],
    }
    coldstart_report.publish(run, comparison, extra)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
