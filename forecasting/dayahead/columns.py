"""Which of a file's columns may be taken as known for the forecast day."""

import dataclasses
import re
from collections.abc import Collection

from meterax.common.data.readings import Readings
from meterax.common.data.weather import named_covariates, temperature_column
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
