"""Day-ahead forecasts of the pretrained model, through the library, with the nine deciles."""

from job import FORECAST_DAYS, serve

from meterax.forecasting import pretrained_forecaster
from meterax.forecasting.forecasts import DECILES
from meterax.forecasting.horizons import rolling_cases
from meterax.synthetic import Simulation, simulate

ORIGINS = 48

readings = simulate(Simulation(32, FORECAST_DAYS + ORIGINS, "1h")).only_load()
forecaster = pretrained_forecaster(readings).with_quantiles(DECILES)
cases = rolling_cases(readings, 24 * FORECAST_DAYS, readings.length, 24)


def run() -> int:
    return forecaster.backtest(readings, cases).kw.size // 24


serve(run)
