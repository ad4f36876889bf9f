"""Forecasts each appliance of each home minutes ahead, by federated mutual learning.

  meterax mutual --data=appliances.csv --step=1min --horizon=6 --method=all

The file has a column for each appliance, such as kettle_w. Without dates, each home's readings are
split 6:2:2. Without --data it uses simulated households. Persistence, the naive model, is always
scored.
"""

import sys

from absl import flags

from meterax.common import MeteraxError
from meterax.common.errors import name_some
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.comparisons.appliances import ApplianceComparison
from meterax.experiments.report import appliance_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.forecasting import save_forecaster
from meterax.forecasting.appliances.fitting import (
    METHODS,
    ApplianceSettings,
    FittedAppliances,
    appliance_settings,
    fit_on_spans,
    untrainable_homes,
)
from meterax.forecasting.appliances.spans import select_appliances, split_each_home
from meterax.synthetic import Simulation

FLAGS = run_flags.define("mutual", METHODS, "mutual")
run_flags.define_settings(FLAGS, ApplianceSettings)
flags.DEFINE_integer("horizon", 6, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_list("appliances", None, "Which to forecast; by default all.", FLAGS)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, ApplianceSettings, appliance_settings)

    days = 5 if values.preset == "quick" else 60
    simulation = Simulation(households=4, days=days, step="1min", appliances=True)
    readings = run_flags.load_or_simulate(values, simulation)
    known = select_appliances(readings).channels
    if unknown := [name for name in values.appliances or () if name not in known]:
        raise MeteraxError(f"There is no appliance {unknown[0]}. Choose from {name_some(known)}.")
    readings = select_appliances(readings, list(dict.fromkeys(values.appliances or ())))
    spans = split_each_home(readings, *run_flags.dates(values), values.validation_days)
    not_trained = untrainable_homes(readings, spans, values.horizon)
    comparison = ApplianceComparison(readings, spans, values.horizon)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)
    results.announce_left_out("Not scored", comparison.not_scored)

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedAppliances:
        chosen = variant.method, variant.settings
        return fit_on_spans(readings, spans, values.horizon, *chosen, seed, monitor=monitor)

    for training in trainings(values, run, variants, fit, save_forecaster):
        forecaster, history, traffic, _ = training.fitted
        entry = comparison.add(training.label, forecaster.backtest(readings, comparison.origins))
        entry.facts.append(training.facts() | traffic)
        entry.histories.append(history)
    appliance_report.publish(run, comparison, setup_facts(variants, not_trained))


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
