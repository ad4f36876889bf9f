"""Forecasts the horizon after each meter's last reading, with a saved or the pretrained model.

  meterax forecast --data=usage.csv
  meterax forecast --model=runs/homes --data=latest.csv --weather=weather.csv --out=tomorrow.csv

Without --out, the forecast goes to standard output as CSV. A model of `meterax mutual` forecasts
each appliance, and adds the column `channel`. One of `meterax coldstart` adapts to each meter.
For one of `meterax dayahead`, rows after the last load reading give the horizon's weather. One of
`meterax online` first learns from the readings that are new to it; only that command saves this.
"""

import sys

from absl import flags

from meterax.experiments import cli, data_flags, forecast_flags
from meterax.experiments.runs.machines import use_every_core
from meterax.forecasting.horizons import shortened_horizon

FLAGS = cli.new_flags()
data_flags.define(FLAGS)
forecast_flags.define_for_model(FLAGS)
cli.define_output_file(FLAGS, "The file for meter, time, kw, q10, q90")


def main(values: flags.FlagValues) -> None:
    use_every_core()
    out = cli.output_file(values)
    forecaster, readings = forecast_flags.model_and_readings(values, ahead=True)
    horizon = shortened_horizon(forecaster.horizon, values.horizon)
    forecast = forecaster.forecast(readings)
    if horizon < forecaster.horizon:
        series = [name for name in ("meter", "channel") if name in forecast]
        forecast = forecast.groupby(series, observed=True).head(horizon)
    cli.write_output([forecast], out, f"forecasts for {forecast.meter.nunique()} meters")


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
