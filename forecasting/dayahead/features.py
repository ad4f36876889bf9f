"""Finds what is known of the forecast day: its calendar, its holidays and its weather.

A name such as `hour=3` is one column of a group.
"""

import dataclasses
import difflib
import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from meterax.common.data.calendar import holidays_on
from meterax.common.data.readings import Readings
from meterax.common.data.weather import named_covariates, temperature_column
from meterax.common.errors import MeteraxWarning
from meterax.forecasting.networks.base import HOLIDAY

WEATHER = "weather"
_OF_WEATHER = re.compile(
    r"dew ?point|wet ?bulb|apparent temp|feels ?like|wind ?chill|heat index|humid|visibility|"
    r"wind ?(speed|dir|gust|\d+ ?m\b)|radiation|irradian|sunshine|cloud|precip|\brain|\bsnow|"
    r"(air|surface|station|level|atmospheric|barometric) pressure|degree (day|hour)|"
    r"^(rh( out)?|wind|press(ure)?( msl| hpa| mm hg)?|ghi|dni|dhi|hdd|cdd)( \(.*)?$"
)
# What is measured indoors or on equipment follows the load, and nobody forecasts it.
_OF_PREMISES = re.compile(
    r"indoor|inside|intern|room|kitchen|zone|water|supply|return|flow|tank|boiler|pump|set ?point|"
    r"thermostat|humidifier|transformer|oil\b|winding|cable|\bmeter\b|device|cpu|battery|inverter|"
    r"module|panel|motor"
)


def one_hot_calendar(times: pd.DatetimeIndex, country: str | None) -> pd.DataFrame:
    """The features of Xiong's table 4.1."""
    columns = {"holiday": holidays_on(times, country) != "", "weekend": times.day_of_week >= 5}
    columns |= _one_hot("season", times.month % 12 // 3, range(4))
    columns |= _one_hot("hour", times.hour, range(24))
    columns |= _one_hot("weekday", times.day_of_week, range(7))
    columns |= _one_hot("month", times.month, range(1, 13))
    return pd.DataFrame(columns, dtype=np.float32)


def smooth_calendar(
    times: pd.DatetimeIndex, country: str | None, holidays: Mapping[str, str | None]
) -> pd.DataFrame:
    """Harmonics of day and year, and a column for each of the `holidays`, which differ in depth.

    They map the name of each column to what the holiday is called now.
    """
    names, day = holidays_on(times, country), pd.Timedelta(days=1)
    columns = {"holiday": names != ""}
    columns |= {f"holiday={column}": names == now for column, now in holidays.items()}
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


def holiday_dates(times: pd.DatetimeIndex, country: str | None) -> dict[str, list[str]]:
    """The days of each holiday among these times."""
    days = times.normalize().unique()
    names = holidays_on(days, country)
    return {x: days[names == x].strftime("%Y-%m-%d").tolist() for x in set(names.tolist()) - {""}}


def current_name(name: str, dates: Sequence[str], country: str | None) -> str | None:
    """What the `holidays` package, which renames them between versions, now calls a holiday.

    Its `dates` tell. If a model holds none, a name much like its own has to do.
    """
    days = pd.DatetimeIndex(dates) if dates else pd.date_range("1985", "2035")
    found = Counter(filter(None, holidays_on(days, country).tolist()))
    if name in found:
        return name
    if dates and found:
        return found.most_common(1)[0][0]
    stems = {_stem(other): other for other in found}
    alike = [stem for stem in stems if {*stem.split()} >= {*_stem(name).split()}]
    if len(alike) != 1:
        alike = difflib.get_close_matches(_stem(name), stems, 2, 0.85)
    if len(alike) == 1:
        return stems[alike[0]]
    message = (
        f"The model knows the holiday '{name}', but this version of the holidays package does "
        "not, so it counts as a holiday like any other. Train the model again to mend that."
    )
    warnings.warn(message, MeteraxWarning, 2)
    return None


def _stem(name: str) -> str:
    words = re.findall(r"\w\w+", name.casefold())
    return " ".join(word for word in words if word not in ("day", "of", "the", "st", "saint"))


def _one_hot(group: str, values: np.ndarray, levels: Sequence) -> dict[str, np.ndarray]:
    return {f"{group}={level}": values == level for level in levels}


def known_in_advance(readings: Readings, names: Collection[str]) -> Readings:
    """The readings with only the named covariates. `weather` names the weather and `holiday`.

    Any other column may be a measurement of the load itself, as a current or a cost is.
    """
    usual = [x for x in readings.covariates if WEATHER in names and (x == HOLIDAY or _outdoor(x))]
    known = usual + named_covariates(readings, [name for name in names if name != WEATHER])
    return dataclasses.replace(readings, covariates={x: readings.covariates[x] for x in known})


def _outdoor(name: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", name).lower()
    weather = temperature_column([name]) or _OF_WEATHER.search(words)
    return bool(weather) and not _OF_PREMISES.search(words)
