"""Day-ahead forecasts of Chronos-2, hourly, to score beside meterax's.

  python benchmarks/chronos2.py READINGS WINDOWS OUT [--days=112] [--weather=FILE]

Run it where `torch` and `chronos-forecasting` are installed; meterax needs neither. READINGS has
the columns `meter, time, kwh`, WINDOWS `meter, origin`, and the weather `time, temperature_c`. All
are Parquet files. OUT gets `meter, origin, time, kw` and the nine deciles.
"""

import argparse

import numpy as np
import pandas as pd
from chronos import Chronos2Pipeline

HOUR, HORIZON = pd.Timedelta("1h"), 24


def hourly_kw(path: str) -> pd.DataFrame:
    """[time, meters], with NaN in an hour that lacks a reading."""
    wide = pd.read_parquet(path).pivot(index="time", columns="meter", values="kwh")
    return wide.resample(HOUR).sum(min_count=HOUR // wide.index.diff().min())


def model_input(load: pd.Series, temperature: pd.Series | None, origin: pd.Timestamp, days: int):
    past = load[origin - pd.Timedelta(days=days) : origin - HOUR]
    past = past[past.first_valid_index() :]
    given = {"target": past.to_numpy(np.float32)}
    if temperature is not None:
        future = pd.date_range(origin, periods=HORIZON, freq=HOUR)
        for name, times in (("past_covariates", past.index), ("future_covariates", future)):
            given[name] = {"temperature": temperature.reindex(times).to_numpy(np.float32)}
    return given


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("readings", "windows", "out", "--weather"):
        parser.add_argument(name)
    parser.add_argument("--days", type=int, default=112, help="Days of past that it reads.")
    args = parser.parse_args()
    load, temperature = hourly_kw(args.readings), None
    if args.weather:
        measured = pd.read_parquet(args.weather).set_index("time").temperature_c
        temperature = measured.resample(HOUR).mean().interpolate(limit=6, limit_area="inside")
    windows = pd.read_parquet(args.windows)[["meter", "origin"]].drop_duplicates()
    inputs = [model_input(load[m], temperature, o, args.days) for m, o in windows.to_numpy()]

    pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
    made = pipeline.predict(inputs, HORIZON, batch_size=16)
    quantiles, levels = np.concatenate([each[0].T for each in made]), np.array(pipeline.quantiles)
    rows = windows.loc[windows.index.repeat(HORIZON)].reset_index(drop=True)
    rows["time"] = rows.origin + HOUR * (rows.index % HORIZON)
    # The pipeline's own point forecast is the median. RMSE is kinder to the distribution's mean.
    rows["kw"] = quantiles @ np.diff([0, *(levels[1:] + levels[:-1]) / 2, 1])
    for percent in range(10, 100, 10):
        rows[f"q{percent}"] = quantiles[:, np.abs(100 * levels - percent).argmin()]
    rows.to_parquet(args.out)


if __name__ == "__main__":
    main()
