"""Forecasts each appliance of each home minutes ahead, by federated mutual learning.

  meterax mutual --data=appliances.csv --step=1min --horizon=6 --method=all

The file has a column for each appliance, such as kettle_w. Without dates, each home's readings are
split 6:2:2. Without --data it uses simulated households. Persistence, the naive model, is always
scored.
"""

import dataclasses
import sys

from absl import flags

from meterax.common import MeteraxError
from meterax.common.errors import name_some
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.report import appliance_report
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.appliance_comparison import ApplianceComparison
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.trainings import trainings
from meterax.federated import ApplianceSettings, appliance_settings, fit_appliance_forecaster
from meterax.federated.forecasters.appliances import METHODS, FittedAppliances, untrainable_homes
from meterax.forecasting import save_appliance_forecaster
from meterax.forecasting.appliances.spans import select_appliances, split_each_home
from meterax.synthetic import Simulation

FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "mutual", METHODS, "mutual")
run_flags.define_settings(FLAGS, ApplianceSettings)
flags.DEFINE_integer("horizon", 6, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_list("appliances", None, "Which to forecast; by default all.", FLAGS)


def main(values: flags.FlagValues) -> None:
    machines.use_every_core()
    unless_finished(_compare, values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, ApplianceSettings)
    settings = {v.label: appliance_settings(v.method, values.preset, **v.changes) for v in variants}

    days = 5 if values.preset == "quick" else 60
    simulation = Simulation(households=4, days=days, step="1min", appliances=True)
    readings = run_flags.load_or_simulate(values, simulation)
    known = select_appliances(readings).channels
    if unknown := [name for name in values.appliances or () if name not in known]:
        raise MeteraxError(f"There is no appliance {unknown[0]}. Choose from {name_some(known)}.")
    readings = select_appliances(readings, list(dict.fromkeys(values.appliances or ())))
    dates = values.train_from, values.test_from, values.test_until
    spans = split_each_home(readings, *dates, values.validation_days)
    not_trained = untrainable_homes(readings, spans, values.horizon)
    comparison = ApplianceComparison(readings, spans, values.horizon)
    run.start(readings)
    results.announce_left_out("Not trained on", not_trained)
    results.announce_left_out("Not scored", comparison.not_scored)

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> FittedAppliances:
        chosen = variant.method, settings[variant.label]
        return fit_appliance_forecaster(
            readings, values.horizon, *chosen, spans=spans, seed=seed, monitor=monitor
        )

    for training in trainings(values, run, variants, fit):
        forecaster, history, traffic, _ = training.fitted
        entry = comparison.add(training.label, forecaster.backtest(readings, comparison.origins))
        entry.facts.append(training.facts() | traffic)
        entry.histories.append(history)
        if training.first:
            save_appliance_forecaster(forecaster, run.result("model"), overwrite=True)
    extra = {
        "model": variants[0].label,
        "settings": {label: dataclasses.asdict(chosen) for label, chosen in settings.items()},
        "not_trained": not_trained,
    }
    appliance_report.publish(run, comparison, extra)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
