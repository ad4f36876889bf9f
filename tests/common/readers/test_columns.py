"""Layouts, channels, units and numbers."""

import numpy as np
import pandas as pd
import pytest

from meterax.common import MeteraxError, MeteraxWarning, ReadOptions, from_pandas, read


def hourly(header, *rows, separator=","):
    lines = [f"2024-05-13 {hour:02}:00{separator}{row}" for hour, row in enumerate(rows)]
    return [f"time{separator}{header}", *lines]


@pytest.mark.parametrize(
    ("header", "kwh"),
    [("w", 0.002), ("Power [kW]", 2), ("load_mw", 2000), ("Wh", 0.002), ("energy(kWh/hh)", 2),
     ("consumptionKWh", 2), ("MWh", 2000), ("Block W (kWh)", 2), ("Watts", 0.002),
     ("Usage (K Wh)", 2), ("kWh per 60 min", 2)],
)  # fmt: skip
def test_units(load, header, kwh):
    assert load(hourly(header, 2, 2)).kwh["load"] == [kwh, kwh]


def test_a_missing_unit_needs_the_flag(load):
    with pytest.raises(MeteraxError, match=r"unit of 'value'.*--unit"):
        load(hourly("value", 2, 1))
    assert load(hourly("value", 2, 1), unit="wh").kwh["load"] == [0.002, 0.001]


def test_a_street_is_not_a_unit(load):
    with pytest.raises(MeteraxError, match="--unit"):
        load(["Address,12 W Main St", *hourly("value", 2, 1)])


def test_a_street_in_a_column_is_not_a_unit(load):
    assert load(hourly("kWh,Address", "2,1 W St", "1,1 W St")).kwh["load"] == [2, 1]


def test_a_title_gives_the_unit_but_no_direction(load):
    assert load(["Export", "All values in Wh", *hourly("value", 2, 1)]).kwh == {
        "load": [0.002, 0.001]
    }
    with pytest.raises(MeteraxError, match="--unit"):
        load(["Total: 3 kWh", *hourly("Power", 2, 1)])


def test_time_along_the_header(load):
    stamps = ",".join(f"2024-05-13 0{hour}:00" for hour in range(3))
    readings = load([f"meter,{stamps}", "007,1,3,2", "b,4,,5"], unit="kW").readings
    assert readings.meters == ("007", "b")
    np.testing.assert_array_equal(readings.load, [[1, 3, 2], [4, np.nan, 5]])
    days = ["kWh", "Time,13/05/2024,14/05/2024", *(f"{hour}:00,1,2" for hour in range(24))]
    assert load(days).kwh["load"] == [1] * 24 + [2] * 24


def test_identifiers_are_never_the_load(load):
    rows = [f"{home},0,643007123,2024-05-13 0{h}:00,{3 - h}" for home in (7, 8) for h in (0, 1)]
    result = load(["building_id,meter,tunnus,timestamp,meter_reading", *rows], unit="kWh")
    assert (result.readings.meters, result.kwh) == (("7", "8"), {"load": [3, 2]})


def test_a_sentinel_is_missing(load):
    result = load(hourly("kwh", 1, -9999, -2))
    assert (result.kwh["load"], "-9999" in result.warnings) == ([1, None, -2], True)


def test_a_file_without_a_header(load):
    assert load(hourly("", 2, 1)[1:], unit="kWh").kwh["load"] == [2, 1]


@pytest.mark.parametrize(
    ("header", "meters"),
    [
        ("007_kwh,7_kwh", ("007", "7")),
        ("Main Street (kWh),Solar House (kWh),Hill (kWh)", ("Main Street", "Solar House", "Hill")),
        ("load_1_kw,load_2_kw", ("load_1", "load_2")),
        ("p1_kw,p2_kw,p7_kw", ("p1", "p2", "p7")),
        ("meter_1_kwh,meter_2_kwh", ("meter_1", "meter_2")),
        ("m1_kwh,m2_kwh,m3_kwh,q10_kwh", ("m1", "m2", "m3", "q10")),
        ("a_kwh,b_kwh", ("a", "b")),
        ("de_kwh,fr_kwh,en_kwh", ("de", "fr", "en")),
    ],
)
def test_wide_tables(load, header, meters):
    row = ",".join(map(str, range(len(meters))))
    readings = load(hourly(header, row, row)).readings
    assert readings.meters == meters
    assert readings.load[:, 0].tolist() == list(range(len(meters)))


def test_a_wide_table_shares_covariates_and_pairs_export(load):
    header = "a import kWh,a export kWh,b import kWh,b export kWh,temperature"
    readings = load(hourly(header, "1,2,3,4,9", "1,2,3,4,8")).readings
    assert (readings.meters, readings.channels) == (("a", "b"), ("load", "export"))
    assert readings.kw[:, 0].tolist() == [[1, 2], [3, 4]]
    assert readings.covariates["temperature"].tolist() == [[9, 8], [9, 8]]


def test_channels_and_covariates(load):
    header = "kettle_w,mains_w,water_heater_w,day_ahead_demand_w,temp_c,cost"
    result = load(hourly(header, *["1000,3000,2000,5,20,1"] * 2))
    assert result.kwh == {"load": [3, 3], "kettle": [1, 1], "water_heater": [2, 2]}
    assert list(result.readings.covariates) == ["day_ahead_demand_w", "temp_c"]
    assert "'cost'" in result.dropped


@pytest.mark.parametrize(
    "header",
    ["meter,a_kwh,b_kwh", "x,Actual use kWh,Usage kWh", "x,usage_kwh,consumption_kwh", "x,kWh,kWh"],
)
def test_two_candidates_need_the_flag(load, header):
    lines = hourly(header, "m,1,2", "m,1,2")
    with pytest.raises(MeteraxError, match=r"could each be the load.*--load_columns"):
        load(lines)
    assert load(lines, load_columns=header.split(",")[1]).kwh["load"] == [1, 1]


def test_flags_overrule_columns(load):
    lines = hourly("who,x,y,z,junk", "7,1,2,4,0", "7,1,2,4,0")
    result = load(
        lines, meter_column="who", load_columns=["x", "y"], export_columns=["z"],
        ignore_columns=["junk"], unit="kWh",
    )  # fmt: skip
    assert result.kwh == {"load": [3, 3], "export": [4, 4]}
    assert (result.readings.meters, result.readings.covariates) == (("7",), {})
    with pytest.raises(MeteraxError, match=r"--meter_column names 'nobody'.*'who'"):
        load(lines, meter_column="nobody")


def test_layout_flag(load):
    lines = hourly("total_kw,shop_kw", "3,1", "3,1")
    assert load(lines).readings.channels == ("load", "shop")
    assert load(lines, layout="wide").readings.meters == ("total", "shop")
    bare = hourly("total,max,temperature", "3,1,9", "3,1,9")
    assert load(bare, layout="wide", unit="kW").readings.meters == ("total", "max")


def test_an_unknown_column_that_tells_rows_apart_is_the_meter(load):
    lines = ["time,asunto,kwh"] + [f"2024-05-13 0{h}:00,{m},1" for h in range(3) for m in "xy"]
    assert load(lines).readings.meters == ("x", "y")


def test_appliances_in_rows(load):
    rows = [f"2024-05-13 0{h}:00,{n},{w}" for h in (0, 1) for n, w in (("fridge", 1), ("mains", 5))]
    assert load(["time,appliance,power_kw", *rows]).kwh == {"load": [5, 5], "fridge": [1, 1]}


def test_a_blank_phase_is_a_gap(load):
    rows = ["1,1"] * 5 + ["1,"] + ["1,1"] * 5
    assert load(hourly("L1 kW,L2 kW", *rows)).kwh["load"] == [2] * 5 + [None] + [2] * 5


@pytest.mark.parametrize(
    "labels",
    [
        [f"{h}:00" for h in range(24)],
        [f"{h % 24}:00" for h in range(1, 25)],
        [f"{h:02}:00-{h + 1:02}:00" for h in range(24)],
        [f"{h % 12 or 12}:00 {'AP'[h // 12]}M" for h in range(24)],
        [f"H{h}" for h in range(1, 25)],
    ],
)
def test_a_day_in_each_row(load, labels):
    values = [h % 5 for h in range(24)]
    rows = [f"9,{day}/05/2024,{','.join(map(str, values))},46" for day in (13, 14)]
    result = load([f"Customer,Date,{','.join(labels)},Total", *rows], unit="kWh")
    assert (result.start, result.kwh["load"]) == ("2024-05-13T00:00:00", values * 2)


@pytest.mark.parametrize(
    "cells",
    [("1.234,5", "0,5"), ("1 234,5", "0,5"), ("1'234.5", ".5"), ("1,234.5", "5e-1")],
)
def test_thousands_separators(load, cells):
    assert load(hourly("kwh", *cells, separator=";")).kwh["load"] == [1234.5, 0.5]


def test_a_mark_that_may_be_either_needs_the_flag(load):
    lines = hourly("wh", "1.234", "987", separator=";")
    with pytest.raises(MeteraxError, match=r"'1.234'.*--decimal"):
        load(lines)
    assert load(lines, decimal="comma").kwh["load"] == [1.234, 0.987]
    with pytest.raises(MeteraxError, match="--decimal"):
        load(hourly("wh", '"1,234"', '"2,345"'))


def test_unquoted_decimal_commas_are_refused(load):
    with pytest.raises(MeteraxError, match="more fields than the header, from line 2"):
        load(hourly("kwh", "0,5", "0,6", "1,7", "0,2"))


def test_missing_infinite_and_unreadable_values(load):
    result = load(hourly("kwh", 1, "Null", "inf", "", "1.2.3", "?", 2))
    assert result.kwh["load"] == [1, None, None, None, None, None, 2]
    assert "1 cell of 'kwh' with no readable number, from '1.2.3' on line 6" in result.warnings


def test_meter_names_stay_text(load):
    names = ["007", "7", "NA", "1e3", "=1+1", "<script>", "7.0"]
    rows = [f"{name},2024-05-13 0{hour}:00,1" for name in names for hour in (0, 1)]
    assert load(["meter,time,kwh", *rows]).readings.meters == tuple(sorted(names))


def test_trailing_rows_of_covariates_are_kept(load):
    result = load(hourly("kw,temperature", "1,20", "2,21", ",22"))
    assert result.kwh["load"] == [1, 2, None]
    assert result.readings.covariates["temperature"].tolist() == [[20, 21, 22]]


def test_frames_with_an_index():
    times = pd.date_range("2024-05-13", periods=3, freq="h", tz="Europe/Zurich")
    frame = pd.DataFrame({101: [1, 2, 1], 102: [3, np.inf, 3]}, index=times)
    readings = from_pandas(frame, ReadOptions(unit="kW"))
    assert (readings.meters, readings.start) == (("101", "102"), times[0])
    assert str(readings.start.tz) == "Europe/Zurich"
    np.testing.assert_array_equal(readings.load, [[1, 2, 1], [3, np.nan, 3]])


def test_unique_id_ds_y_frames_keep_their_values():
    times = pd.date_range("2024-05-13", periods=3, freq="30min")
    frame = pd.DataFrame({"unique_id": 1, "ds": times, "y": [1.0, 3.0, 2.0], "price": 4.0})
    with pytest.warns(MeteraxWarning, match="--unit"):
        readings = from_pandas(frame)
    assert (readings.meters, readings.load.tolist()) == (("1",), [[1, 3, 2]])
    assert list(readings.covariates) == ["price"]


def test_parquet_with_categories(tmp_path):
    meter = pd.Categorical(["b", "b", "a", "a"], ["unused", "a", "b"])
    time = pd.to_datetime(["2024-05-13 01:00", "2024-05-13 02:00"] * 2)
    frame = pd.DataFrame({"meter": meter, "time": time, "kwh": [1, 2, 3, 4]})
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=3)
    readings = read(tmp_path / "a.parquet")
    assert (readings.meters, readings.load.tolist()) == (("a", "b"), [[3, 4], [1, 2]])


@pytest.mark.parametrize(
    "options",
    [{"unit": "hp"}, {"timezone": "Mars"}, {"encoding": "rot13"}, {"separator": "ab"},
     {"input_step": "often"}, {"header_line": -1}],
)  # fmt: skip
def test_bad_options(options):
    with pytest.raises(MeteraxError, match=r"Give|Write|must be"):
        ReadOptions(**options)


def test_a_wide_table_says_which_columns_it_has(load):
    lines = ["time,a kWh,b kWh", "2024-05-13 00:00,1,2", "2024-05-13 01:00,2,3"]
    assert load(lines, layout="wide", load_columns="b").readings.meters == ("b",)
    with pytest.raises(MeteraxError, match="none of the values, which are 'a kWh', 'b kWh'"):
        load(lines, layout="wide", load_columns="c")
