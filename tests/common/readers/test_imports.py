"""The load is all that is imported, and no more."""

import numpy as np
import pandas as pd
import pytest

from meterax.common import MeteraxError

TIMES = pd.date_range("2024-06-10", periods=48, freq="h")
HOUR = TIMES.hour.to_numpy()
USE = np.random.default_rng(0).uniform(0.2, 1, 48).round(3)
HEATER = np.where(HOUR < 4, 1.5, 0)
SUN = (2 * np.sin((HOUR - 6) / 12 * np.pi).clip(0)).round(3)
BOUGHT, SOLD = (USE - SUN).clip(0).round(3), (SUN - USE).clip(0).round(3)


@pytest.fixture(params=["columns", "registers"])
def table(request):
    def table(series):
        frame = pd.DataFrame({"time": TIMES, **series})
        if request.param == "registers":
            frame = frame.melt("time", var_name="register", value_name="kWh")
        return frame.rename(columns={x: f"{x} (kWh)" for x in series}).to_csv(index=False)

    return table


@pytest.mark.parametrize(
    "series",
    [
        {"Consumption": USE, "Controlled Load Consumption": HEATER},
        {"Import": USE, "Controlled Load 1": HEATER / 2, "CL2": HEATER / 2},
        {"Domestic": USE, "Controlled Load": HEATER},
        {"Peak": USE * (HOUR > 6), "Off peak": USE * (HOUR <= 6), "Controlled load": HEATER},
        {"Total": USE + HEATER, "Controlled load": HEATER},
        {"Consumption": USE + HEATER, "General": USE, "Controlled load": HEATER},
        {"Consumption": USE, "Off Peak Consumption": HEATER},
    ],
)
def test_separately_metered_circuits_count_once(load, table, series):
    assert load(table(series)).kwh["load"] == pytest.approx(USE + HEATER)


@pytest.mark.parametrize(("name", "values"), [("Wärmepumpe", HEATER), ("Shed usage", USE / 2)])
def test_what_may_be_import_is_named_and_the_advice_works(load, table, name, values):
    text = table({"Usage": USE, name: values})
    assert f"without '{name}" in load(text).warnings
    followed = load(text, load_columns=["Usage", name])
    assert (followed.kwh["load"], followed.warnings) == (pytest.approx(USE + values), "")


def test_a_column_without_a_unit_is_not_passed_over(load):
    text = pd.DataFrame({"time": TIMES, "Usage kWh": USE, "Off peak": HEATER}).to_csv(index=False)
    assert "leaves out 'Off peak'" in load(text).warnings
    followed = load(text, load_columns=["Usage", "Off peak"], unit="kWh")
    assert followed.kwh["load"] == pytest.approx(USE + HEATER)


@pytest.mark.parametrize(
    "series",
    [
        {"Consumption": USE, "Energy Purchased": BOUGHT},
        {"Consumption": USE, "Ostettu": BOUGHT},
        {"Consumption": USE},
        {"Total consumption": USE, "Grid consumption": BOUGHT},
        {"Gross consumption": USE, "Energie vom Netz bezogen": BOUGHT},
        {"Consumption": BOUGHT},
    ],
)
@pytest.mark.parametrize("word", ["", "-Today", " Roof"])
def test_gross_use_is_not_import_and_a_word_is_no_meter(load, table, series, word):
    series = {"Production": SUN, "Feed-in": SOLD, "Charged": USE / 9} | series
    result = load(table({name + word: values for name, values in series.items()}))
    assert len(result.readings.meters) == 1
    assert result.kwh["load"] == pytest.approx(BOUGHT, abs=1e-4)
    assert result.kwh["export"] == pytest.approx(SOLD)


def test_gross_use_beside_self_consumption_or_alone(load, table):
    series = {"Consumption": USE, "Self consumption": (USE - BOUGHT).round(3), "Export": SOLD}
    assert load(table(series)).kwh["load"] == pytest.approx(BOUGHT, abs=1e-4)
    assert load(table({"Gross consumption": USE, "Solar": SUN})).kwh["load"] == USE.tolist()


@pytest.mark.parametrize(
    "spelling",
    ["%d.%m.%Y P %H:%M", "%d.%m.%Y, %A, %H:%M", "%d.%m.%Y %H:%M %a", "%Y/%m/%d(月) %H:%M",
     "%d.%m.%Y klo %H.%M"],
)  # fmt: skip
def test_a_word_in_a_stamp_is_skipped(load, spelling):
    rows = [f"{time.strftime(spelling)};{kwh}" for time, kwh in zip(TIMES, USE, strict=True)]
    result = load(["Tund;Tarbimine", *rows], unit="kWh")
    assert (result.start, result.kwh) == ("2024-06-10T00:00:00", {"load": USE.tolist()})


def test_a_refusal_does_not_ask_for_the_flag_that_was_given(load):
    rows = [f"{time:%Y-%m-%d %p %I:%M};1" for time in TIMES]
    with pytest.raises(MeteraxError, match=r"2024-06-10 AM.*Write the times as") as refusal:
        load(["time;kWh", *rows], time_columns="time")
    assert "--time_columns" not in str(refusal.value)
