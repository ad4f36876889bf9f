"""What `--weather` advises works, and its columns are found without their units."""

import numpy as np
import pandas as pd
import pytest
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.errors import naming_flags
from meterax.experiments import data_flags, forecast_flags


def test_advice_names_the_flags_of_the_weather(tmp_path):
    rows = "".join(f"07/08/2024 0{hour}:00,{hour},5\n" for hour in range(9))
    header = "time,shortwave_radiation (W/m²),rain (mm)"
    (path := tmp_path / "weather.csv").write_text(f"{header}\n{rows}", "utf-8")
    readings = Readings(np.ones((1, 3, 1)), ("a",), pd.Timestamp("2024-07-08"), "1h")

    def with_sun(*more):
        data_flags.define(values := flags.FlagValues())
        forecast_flags.define_weather(values)
        values(["meterax", f"--weather={path}", *more])
        with naming_flags():
            return forecast_flags.add_weather(values, readings, ["shortwave_radiation"]).covariates

    with pytest.raises(MeteraxError, match="--weather_date_order=mdy"):
        with_sun()
    found = with_sun("--weather_date_order=mdy")
    assert {name: x.tolist() for name, x in found.items()} == {header.split(",")[1]: [[1, 2, 3]]}
