"""What every forecaster does with new readings: find the next horizon, and lay out the result."""

import warnings

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.resampling import resample
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.settings import check_horizon
from meterax.forecasting.backtests import Forecasts, Quantiles, columns, has_history


def next_horizon(
    readings: Readings, step: pd.Timedelta, horizon: int, timezone: str | None
) -> tuple[Readings, pd.DatetimeIndex, np.ndarray]:
    """The meters that can be forecast, at `step`; stamps; and targets [meters, horizon] in those.

    `timezone` is the one that the model learned in.
    """
    if timezone not in (None, "UTC") and str(readings.start.tz) == "UTC":
        message = (
            f"The model learned the clock of {timezone}, and these readings are in UTC. "
            "Give the --timezone of their homes."
        )
        warnings.warn(message, MeteraxWarning, 3)
    readings = at_step(readings, step)
    origins = readings.length - np.isfinite(readings.load)[:, ::-1].argmax(1)[:, None]
    names, able = np.array(readings.meters), has_history(readings, origins)[:, 0]
    short = "too little history. A forecast needs a day of readings in a meter's last week."
    if not able.any():
        raise MeteraxError(f"Cannot forecast {name_some(names)}: {short}")
    if not able.all():
        warnings.warn(f"Left out {name_some(names[~able])}: {short}", MeteraxWarning, 3)
    times = clock.grid(readings.start, step, readings.length + horizon)
    return readings.select(names[able].tolist()), times, origins[able] + np.arange(horizon)


def forecast_frame(
    meters: np.ndarray, times: pd.DatetimeIndex, targets: np.ndarray, made: Forecasts | Quantiles
) -> pd.DataFrame:
    """`meter, time, kw, q10, q90`, and any other quantiles."""
    keys = {"meter": meters.repeat(targets.shape[1]), "time": times[targets.ravel()]}
    return pd.DataFrame(keys | {name: kw.ravel() for name, kw in columns(made).items()})


def at_step(readings: Readings, step: pd.Timedelta) -> Readings:
    """The readings at a model's step, which they must not exceed."""
    if readings.step > step:
        have = clock.format_step(readings.step)
        raise MeteraxError(
            f"The model forecasts steps of {clock.format_step(step)}, but the readings are {have} "
            f"apart. Give finer readings, or train a model with --step={have}."
        )
    return resample(readings, step)


def shortened_horizon(longest: int, asked: int | None) -> int:
    check_horizon(horizon := longest if asked is None else asked)
    if horizon > longest:
        raise MeteraxError(f"The model forecasts {longest} steps. Give no longer a --horizon.")
    return horizon


def require_step(readings: Readings, step: pd.Timedelta) -> None:
    if readings.step != step:
        raise MeteraxError(f"Resample the readings to {clock.format_step(step)} first.")
