"""Forecasts the horizon after each meter's last reading, with a saved model.

  meterax forecast --model=runs/homes/model --data=latest.csv --out=tomorrow.csv

Without --out, the forecast goes to standard output as CSV. A model of `meterax mutual` forecasts
each appliance, and adds the column `channel`. One of `meterax coldstart` adapts to each meter.
For one of `meterax dayahead`, rows after the last load reading give the horizon's weather. One of
`meterax online` first learns from the readings that are new to it; only that command saves this.
"""

import sys

from absl import flags

from meterax.experiments import cli, data_flags
from meterax.experiments.runs.machines import use_every_core
from meterax.forecasting import load_forecaster

FLAGS = cli.new_flags()
cli.define_model(FLAGS)
data_flags.define(FLAGS)
cli.define_output_file(FLAGS, "The file for meter, time, kw, q10, q90")


def main(values: flags.FlagValues) -> None:
    use_every_core()
    out = cli.output_file(values)
    forecaster = load_forecaster(cli.model_folder(values, "federated"))
    forecast = forecaster.forecast(data_flags.load(values))
    cli.write_output([forecast], out, f"forecasts for {forecast.meter.nunique()} meters")


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
