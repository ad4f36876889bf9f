"""Trains and forecasts from a data frame: python examples/with_pandas.py, beside a homes.csv."""

import pandas as pd

from meterax.common import from_pandas, resample
from meterax.forecasting import fit_forecaster, load_forecaster, save_forecaster

readings = resample(from_pandas(pd.read_csv("homes.csv")), "1h")
save_forecaster(fit_forecaster(readings, horizon=24).forecaster, "model", overwrite=True)
tomorrow = load_forecaster("model").forecast(readings)
print(tomorrow)
