"""Forecasts the horizon after each meter's last reading, with a saved model.

  meterax forecast --model=runs/homes/model --data=latest.csv --out=tomorrow.csv

Without --out, the forecast goes to standard output as CSV. A model of `meterax mutual` forecasts
each appliance, and adds the column `channel`. One of `meterax coldstart` adapts to each meter.
"""

import sys

from absl import flags

from meterax.common.store import folders, models
from meterax.experiments import cli, data_flags
from meterax.experiments.runs.machines import use_every_core
from meterax.forecasting import load_forecaster
from meterax.forecasting.appliances import store as appliance_store

FLAGS = flags.FlagValues()
cli.define_model(FLAGS)
data_flags.define(FLAGS)
cli.define_output_file(FLAGS, "The file for meter, time, kw, q10, q90")


def main(values: flags.FlagValues) -> None:
    use_every_core()
    out = cli.output_file(values)
    folder = cli.model_folder(values, "federated")
    of_appliances = folders.stored_kind(models.locate(folder)) == appliance_store.KIND
    load = appliance_store.load_appliance_forecaster if of_appliances else load_forecaster
    forecast = load(folder).forecast(data_flags.load(values))
    cli.write_output([forecast], out, f"forecasts for {forecast.meter.nunique()} meters")


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
