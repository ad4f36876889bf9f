"""Calendar features, with public holidays. A name such as `hour=3` is one column of a group."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meterax.common.errors import MeteraxError


def one_hot_calendar(times: pd.DatetimeIndex, country: str | None) -> pd.DataFrame:
    """The features of Xiong's table 4.1."""
    columns = {"holiday": holidays_on(times, country) != "", "weekend": times.day_of_week >= 5}
    columns |= _one_hot("season", times.month % 12 // 3, range(4))
    columns |= _one_hot("hour", times.hour, range(24))
    columns |= _one_hot("weekday", times.day_of_week, range(7))
    columns |= _one_hot("month", times.month, range(1, 13))
    return pd.DataFrame(columns, dtype=np.float32)


def smooth_calendar(
    times: pd.DatetimeIndex, country: str | None, holidays: Sequence[str]
) -> pd.DataFrame:
    """Harmonics of day and year, and a column for each of the `holidays`, which differ in depth."""
    names, day = holidays_on(times, country), pd.Timedelta(days=1)
    columns = {"holiday": names != "", **_one_hot("holiday", names, holidays)}
    columns["holiday=tomorrow"] = holidays_on(times + day, country) != ""
    columns["holiday=turn of the year"] = (times + 8 * day).day_of_year <= 10
    columns |= _one_hot("weekday", times.day_of_week, range(7))
    phases = {"hour": (times - times.normalize()) / day, "season": times.day_of_year / 365.25}
    for group, phase in phases.items():
        for harmonic in range(1, 4 if group == "hour" else 3):
            angle = 2 * np.pi * harmonic * np.asarray(phase)
            columns[f"{group}=sin {harmonic}"] = np.sin(angle)
            columns[f"{group}=cos {harmonic}"] = np.cos(angle)
    return pd.DataFrame(columns, dtype=np.float32)


def holidays_on(times: pd.DatetimeIndex, country: str | None) -> np.ndarray:
    """The name of each stamp's holiday, or "". A day off in lieu bears the holiday's own name."""
    if not country:
        return np.full(len(times), "")
    import holidays

    code, _, region = country.upper().partition("-")
    try:
        known = holidays.country_holidays(code, subdiv=region or None, language="en_US")
    except NotImplementedError:
        raise MeteraxError(
            f"There are no holidays for --country={country}. "
            "Give an ISO 3166 code such as US, or one with a region such as AU-NSW."
        ) from None
    which, days = pd.factorize(times.normalize())
    return np.array([re.split(r" \(|; ", known.get(day, ""))[0] for day in days.date])[which]


def _one_hot(group: str, values: np.ndarray, levels: Sequence) -> dict[str, np.ndarray]:
    return {f"{group}={level}": values == level for level in levels}
