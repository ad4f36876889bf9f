import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from meterax.common import (
    MeteraxError,
    MeteraxWarning,
    Readings,
    ReadOptions,
    read_weather,
    with_weather,
)
from meterax.common.data.weather import in_celsius, temperature_column

pytestmark = pytest.mark.filterwarnings("ignore::meterax.common.MeteraxWarning")

UTC = pd.date_range("2024-07-01", periods=72, freq="h")
CELSIUS = 10 + np.arange(72) / 4
ABOVE = "latitude,longitude,utc_offset_seconds,timezone\n52.5,13.4,7200,Europe/Berlin\n\n"
LOCAL = UTC + pd.Timedelta(hours=2)

# The header, a row, the stamps, and their zone where the file does not say it.
EXPORTS = {
    "open_meteo": (
        f"{ABOVE}time,dew_point_2m (°C),temperature_2m (°C)",
        "{t:%FT%R},1,{c}",
        LOCAL,
        None,
    ),
    "noaa": (
        "STATION,DATE,HourlyDewPointTemperature,HourlyDryBulbTemperature,HourlyPrecipitation",
        "72530094846,{t:%FT%T},20,{f},T",
        LOCAL,
        None,
    ),
    "dwd": ("STATIONS_ID;MESS_DATUM;QN_9;TT_TU;eor", "433;{t:%Y%m%d%H};3;  {c};eor", UTC, "UTC"),
    "open_weather": ("dt_iso,feels_like,temp", "{t} +0000 UTC,270.5,{k}", UTC, None),
    "meteostat": ("year,month,day,hour,temp,rhum", "{t:%Y,%m,%d,%H},{c},80", UTC, "UTC"),
}


def homes(step="30min", length=48, start="2024-07-01 06:00", zone="Europe/Berlin"):
    return Readings(np.ones((2, length, 1)), ("a", "b"), pd.Timestamp(start, tz=zone), step)


@pytest.mark.parametrize("service", EXPORTS)
def test_exports_in_any_unit_and_zone_give_the_same_temperatures(service, tmp_path):
    header, row, times, zone = EXPORTS[service]
    rows = (
        row.format(t=t, c=c, f=round(1.8 * c + 32, 2), k=round(c + 273.15, 2))
        for t, c in zip(times, CELSIUS, strict=True)
    )
    (path := tmp_path / "weather.csv").write_text("\n".join([header, *rows]), "utf-8")
    joined = with_weather(homes(), read_weather(path, ReadOptions(timezone=zone)))
    # 06:00 in Berlin is 04:00 UTC, and the first interval's middle a quarter of an hour later.
    expected = 10 + (4.25 + np.arange(48) / 2) / 4
    assert_allclose(joined.covariates["temperature_c"], [expected] * 2, atol=1e-3)


def test_short_gaps_are_bridged_and_long_ones_stay():
    values = np.where(np.isin(np.arange(72), [3, 4, *range(20, 30)]), np.nan, CELSIUS)
    frame, plain = pd.DataFrame({"time": UTC, "t": values}), homes("1h", 48, "2024-07-01", None)
    found = with_weather(plain, frame, ahead="2D").covariates["t"][0]
    assert np.flatnonzero(np.isnan(found)).tolist() == [*range(20, 30), *range(72, 96)]
    assert found[3] == 10 + 3.5 / 4


def test_each_meter_may_have_its_own_weather():
    frame = pd.DataFrame(
        {"meter": ["b"] * 72 + ["c"] * 72, "time": [*UTC] * 2, "t": [5] * 72 + [9] * 72}
    )
    with pytest.warns(MeteraxWarning, match="no weather for a"):
        found = with_weather(homes(), frame).covariates["t"]
    assert np.isnan(found[0]).all() and (found[1] == 5).all()
    with pytest.raises(MeteraxError, match="none of those is a meter"):
        with_weather(homes(), frame.replace("b", "d"))


def test_weather_of_another_time_or_clock_is_refused():
    frame = pd.DataFrame({"time": UTC.tz_localize("UTC"), "t": CELSIUS})
    with pytest.raises(MeteraxError, match="covers none"):
        with_weather(homes(start="2023-07-01"), frame)
    with pytest.raises(MeteraxError, match="no time zone"):
        with_weather(homes(zone=None), frame)


def test_the_outdoor_temperature_is_told_from_others():
    assert temperature_column(["dew_point", "temp_min", "T1", "indoor_temp", "T_out"]) == "T_out"
    assert temperature_column(["tempo", "attempts", "price"]) is None
    assert in_celsius(np.array([32.0, 41]), "Temp (°F)").tolist() == [0, 5]
    with pytest.warns(MeteraxWarning, match="taken as gaps"):
        assert np.isnan(in_celsius(np.array([3, 4, 999.9]), "temp_c")[2])
    with pytest.raises(MeteraxError, match="no weather"):
        in_celsius(np.array([280.0, 281]), "temp", "C")
