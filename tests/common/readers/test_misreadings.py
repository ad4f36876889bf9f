"""Exports that invite a wrong guess. Each holds two days of the same hours, from 13 May 2024."""

# ruff: noqa: RUF001
import datetime

import numpy as np
import pandas as pd
import pytest

from meterax.common import MeteraxError

TIMES = pd.date_range("2024-05-13", periods=48, freq="h")
HOUR = pd.Timedelta("1h")
RNG = np.random.default_rng(0)
USE, OTHER = RNG.uniform(0.1, 2, (2, 48)).round(2)
OUT = (OTHER * 1.5 * ((TIMES.hour > 8) & (TIMES.hour < 17))).round(2)
DAYTIME = (TIMES.hour >= 7) & (TIMES.hour < 22)
HIGH, LOW = USE * DAYTIME, USE * ~DAYTIME
DAYS, SUMS = TIMES[::24], USE.reshape(2, 24).sum(1)


def table(header, *columns, mark=",", times=TIMES):
    """Lines with the time first. A column may be one cell for all rows."""
    cells = [np.broadcast_to(np.asarray(column, object), len(times)) for column in columns]
    point = "," if mark == ";" else "."
    spell = lambda x: f"{x:.10g}".replace(".", point) if isinstance(x, float) else str(x)  # noqa: E731
    rows = [mark.join(map(spell, row)) for row in zip(times, *cells, strict=True)]
    return [header, *rows] if header else rows


def rows(*columns, **how):
    return table("", *columns, **how)


def hourly_and(values):
    return np.array([[x, "-", "-", "-"] for x in values.tolist()], object).ravel()


IMPORT = {
    **{
        f"multiplier {unit}": table(f"time,{unit}", USE / factor)
        for unit, factor in {
            "実績(万kW)": 1e4, "電力量（千ｋＷｈ）": 1e3, "用电量亿kWh": 1e8, "Load (10^3 kW)": 1e3,
            "Energy [10³ kWh]": 1e3, "Use (x1000 Wh)": 1, "Use ('000 kWh)": 1e3,
            "Verbrauch in Tsd. kWh": 1e3, "Verbrauch in 1.000 kWh": 1e3, "Energy (0.1 kWh)": 0.1,
            "Demand (million kWh)": 1e6, "Energy (x40 kWh)": 40, "Energie (1/10 kWh)": 0.1,
            "Energy (hWh)": 0.1, "Energy (TWh)": 1e9,
        }.items()
    },
    "a multiplier above the header": ["単位：万kW", *table("time,value", USE / 1e4)],
    "a multiplier in a column of units": table("time,value,unit", USE / 1e3, "千kWh"),
    "numbered tariffs": table("Datum;Verbruik 1 (kWh);Verbruik 2 (kWh)", LOW, HIGH, mark=";"),
    "tariffs in another language": table("czas;Strefa 1 [kWh];Strefa 2 [kWh]", HIGH, LOW, mark=";"),
    "Italian bands": table("data,F1 kWh,F2 kWh,F3 kWh", HIGH, LOW, 0),
    "a row for each numbered tariff": table("time,Tariff,kWh", 1, LOW) + rows(2, HIGH),
    "a row for each named tariff": table("time,Tarif,kWh", "HT", HIGH) + rows("NT", LOW),
    "an unknown total beside its parts": table(
        "aika,Päivä kWh,Yö kWh,Yhteensä kWh", USE / 4, USE * 0.75, USE
    ),
    "constant codes": ["Unit,kWh", *table("aika,laji,jakso,määrä,rivi", 7304, 24, USE, range(48))],
    "an identifier that is a tariff": table("time,ID,kWh", 1 + DAYTIME, USE),
    "a gas sensor": table("time,entity_id,kWh", "sensor.use", USE) + rows("sensor.gas", OTHER),
    "energy and power in unknown words": table("aika,Teho kW,Määrä kWh", USE, USE),
    "totals at 00:00 among ends": table("time,kWh", SUMS, times=DAYS)
    + rows(USE, times=TIMES + HOUR),
    "a contracted power": table("fecha,Potencia contratada (kW),Activa (kWh)", 5.75, USE),
    "gas in kWh beside": table("time,Gas usage calorific (kWh),Electricity (kWh)", OTHER, USE),
    "gas in one word": table("Zeit;Gasverbrauch kWh;Stromverbrauch kWh", OTHER, USE, mark=";"),
    "gas by its unit": table("time,EAN,Usage,Unit", 871, OTHER, "m³") + rows(872, USE, "kWh"),
    "a unit for each column": table("time,Usage,Unit,Usage,Unit", OTHER, "m3", USE * 1000, "Wh"),
    "a unit before each column": table("time,Unit,Use,Unit,Use", "Wh", USE * 1000, "m3", OTHER),
    "gas in a table of its own": [
        "Electricity", *table("time,Usage (kWh)", USE), "",
        "Gas", *table("time,Usage (kWh)", OTHER),
    ],
    "totals with their own ends": table("od;do;kWh", TIMES + HOUR, USE, mark=";")
    + rows(DAYS + 24 * HOUR, SUMS * 3, mark=";", times=DAYS),
    "totals with ends in an unknown language": table("alku,loppu,kWh", TIMES + HOUR, USE)
    + rows(DAYS + 2000 * HOUR, 999.0, times=DAYS + 48 * HOUR),
    "totals at the start of each day": table("time,kWh", SUMS, times=DAYS) + rows(USE),
    "totals at the end of each day": table("time,kWh", USE) + rows(SUMS, times=DAYS + 24 * HOUR),
    "one total at the end": table("time,kWh", USE) + rows(USE.sum(), times=DAYS[1:] + 24 * HOUR),
    "totals of a type of their own": table("time,Type,kWh", "Usage", USE)
    + rows("Total", SUMS, times=DAYS),
    "totals in a column of their own": table(
        "time,Usage kWh,Total kWh", USE, [*[""] * 23, SUMS[0], *[""] * 23, SUMS[1]]
    ),
    "a table of days above the hours": [
        *table("Day,Usage (kWh)", SUMS, times=DAYS.date), "",
        *table("Time,Quality,Usage (kWh)", "A", USE),
    ],
    "a total of the meters": table("time,meter,kWh", "a", USE) + rows("b", OTHER)
    + rows("Total", USE + OTHER),
    "blank rows between the hours": table(
        "time,kWh", hourly_and(USE), times=pd.date_range(TIMES[0], periods=192, freq="15min")
    ),
    "hours run into the date": table("MESS_DATUM,kWh", USE, times=TIMES.strftime("%Y%m%d%H")),
    "pages": [
        "Page 1", *table("time,kWh", USE[:30], times=TIMES[:30]),
        "Page 2", *table("time,kWh", USE[30:], times=TIMES[30:]),
    ],
    "starts at :01": table("start,end,kWh", TIMES + HOUR, USE, times=TIMES + pd.Timedelta("1s")),
    "00:00 for 24:00": table("date,time,kWh", (TIMES + HOUR).time, USE, times=TIMES.date),
    "sensors of two tariffs": table("last_changed,entity_id,kWh", "sensor.energy_tariff_1", LOW)
    + rows("sensor.energy_tariff_2", HIGH),
}  # fmt: skip

BOTH = {
    "negative export": table("time,Import kWh,Export kWh", USE, -OUT),
    "negative export in rows": table("time,Register,kWh", "Bezug", USE) + rows("Einspeisung", -OUT),
    "a net total": table("time,Total kWh,Consumption kWh,Production kWh", USE - OUT, USE, OUT),
    "a net total and negative export": table(
        "Zeit;Summe kWh;HT kWh;NT kWh;Einspeisung kWh", USE - OUT, HIGH, LOW, -OUT, mark=";"
    ),
    "net usage": table("time,Net usage (kWh),Usage (kWh),Generation (kWh)", USE - OUT, USE, OUT),
    "net and export alone": table("time,Net (kWh),Export (kWh)", USE - OUT, OUT),
    "a net total in rows": table("time,Type,kWh", "Total", USE - OUT) + rows("Consumption", USE)
    + rows("Export", OUT),
    "unknown words with a net total": table(
        "aika,Osto kWh,Myynti kWh,Erotus kWh", USE, OUT, USE - OUT
    ),
    "numbered tariffs both ways": table(
        "tijd,Levering 1 kWh,Levering 2 kWh,Teruglevering 1 kWh,Teruglevering 2 kWh",
        LOW, HIGH, 0, OUT,
    ),
    "unknown words with negative export": table("aika,Osto kWh,Myynti kWh", USE, -OUT),
    "a net total of unknown parts": table("time,Total kWh,In kWh,Out kWh", USE - OUT, USE, OUT),
    "Dutch registers": table("tijd,181 kWh,182 kWh,281 kWh,282 kWh", LOW, HIGH, 0, OUT),
    "sensors": table("last_changed,entity_id,kWh", "sensor.grid_return", OUT)
    + rows("sensor.grid_consumption", USE),
    "two tables with titles": [
        "Meter Number,007", "Energy Received", *table("time,Usage (kWh)", OUT), "",
        "Energy Delivered", *table("time,Usage (kWh)", USE),
    ],
    "two tables with one header": [
        "Data export", "Bezug", *table("Zeit;kWh", USE, mark=";"),
        "Einspeisung", *rows(OUT, mark=";"),
    ],
    "two tables with headers": [
        *table("time,Delivered kWh", USE), *table("time,Quality,Received kWh", "A", OUT)
    ],
    "two tables for each day": [
        line
        for day in (slice(24), slice(24, 48))
        for name, kwh in (("Delivered", USE), ("Received", OUT))
        for line in (
            f"Data for period starting: {TIMES[day][0]} for 24 hours",
            *table(f"Energy {name} time period,Usage (kWh)", kwh[day], times=TIMES[day]), "",
        )
    ],
    "Home Assistant's dashboard": [
        ",".join(map(str, row))
        for row in (
            ("entity_id", "type", "unit", *TIMES),
            ("sensor.t1", "grid_consumption", "kWh", *LOW),
            ("sensor.t2", "grid_consumption", "Wh", *HIGH * 1000),
            ("sensor.t1_cost", "grid_consumption_cost", "EUR", *OTHER),
            ("sensor.back", "grid_return", "kWh", *OUT),
            ("sensor.gas", "gas_consumption", "kWh", *OTHER),
            ("", "calculated_total_consumption", "kWh", *OTHER),
        )
    ],
}  # fmt: skip

REFUSED = {
    "an unknown multiplier": (table("time,実績(兆kW)", USE), "multiplier"),
    "a multiplier that may divide": (table("time,Energy (kWh x 10)", USE), "multiplier"),
    "gas by a column of units": (table("time,Usage,Unit", USE, "Nm3"), "gas"),
    "gas by its header": (table("time,Usage (m³)", USE), "gas"),
    "gas as volume and energy": (table("time,Use (m3),Use (kWh)", USE, USE * 10.5), "gas"),
    "the same in rows": (table("time,Use,Unit", USE, "m³") + rows(USE * 11, "kWh"), "gas"),
    "gas above the header": (["Commodity: Gas", *table("time,Usage (kWh)", USE)], "gas"),
    "gas by a unit above the header": (["Einheit;m³", *table("Zeit;Wert", USE, mark=";")], "gas"),
    "unknown words that take turns": (table("aika,Päivä kWh,Yö kWh", HIGH, LOW), "take turns"),
    "unknown directions": (
        table("time,Direction,kWh", np.where(OUT > 0, "X", "I"), USE), "could each be"
    ),
    "unnamed columns": (rows(USE, OTHER), "nothing says"),
    "series that nothing tells apart": (table("time,kWh", USE) + rows(OTHER), "several meters"),
    "tables that say nothing": (table("time,kWh", USE) + table("time,kWh", OTHER), "--table"),
}  # fmt: skip


@pytest.mark.parametrize("name", [*IMPORT, *BOTH])
def test_the_energy_is_right(load, name):
    result = load((IMPORT | BOTH)[name])
    assert (result.start, result.minutes) == ("2024-05-13T00:00:00", 60)
    assert result.kwh["load"] == pytest.approx(USE, abs=1e-3)
    assert result.kwh.get("export") == (pytest.approx(OUT, abs=1e-3) if name in BOTH else None)
    assert len(result.readings.meters) == 1 + (name == "a total of the meters")


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause_and_gives_no_false_advice(load, name):
    lines, cause = REFUSED[name]
    for unit in (None, "kWh")[: 1 if cause == "multiplier" else 2]:
        with pytest.raises(MeteraxError, match=cause) as refusal:
            load(lines, unit=unit)
        assert "--duplicates" not in str(refusal.value) and "--unit=kWh" not in str(refusal.value)


def test_the_advice_of_a_refusal_gives_the_right_values(load):
    assert load(REFUSED["an unknown multiplier"][0], unit="10kW").kwh["load"] == pytest.approx(
        USE * 10
    )
    lines = REFUSED["tables that say nothing"][0]
    assert load(lines, table=2).kwh["load"] == pytest.approx(OTHER)
    with pytest.raises(MeteraxError, match="there are 2"):
        load(lines, table=3)
    mixed = load(table("time,Consumption,Export (Wh)", USE, OUT * 1000), unit="kWh")
    assert mixed.kwh == {"load": pytest.approx(USE), "export": pytest.approx(OUT)}
    numbered = ["date,hour,kWh", *(f"2024-05-13,{hour},{hour % 3}" for hour in range(1, 25))]
    assert load(numbered, stamps="end").start == "2024-05-13T00:00:00"


@pytest.mark.parametrize(
    ("lines", "options"),
    [
        (table("time,kWh", USE) + rows(OTHER), {"duplicates": "first"}),
        (table("time,Wh", USE), {"unit": "kWh"}),
        (table("time,kWh", USE), {"input_step": "15min"}),
        (table("aika,määrä,hinta", USE, OTHER), {"unit": "kWh"}),
        (table("time,kWh,Multiplier", USE, 40), {}),
        (table("time,Gas (kWh)", USE), {"load_columns": "Gas"}),
    ],
)
def test_a_flag_that_goes_against_the_file_is_not_silent(load, lines, options):
    assert load(lines, **options).warnings


def test_the_same_energy_at_two_steps(load):
    quarters = pd.date_range(TIMES[0], periods=192, freq="15min")
    fine = np.repeat(USE, 4) * np.tile([0.1, 0.2, 0.3, 0.4], 48)
    lines = table(
        "time,Usage,Units,Usage,Units", hourly_and(USE), "kWh", fine, "kWh", times=quarters
    )
    assert load(lines).kwh["load"] == pytest.approx(fine, abs=1e-4)
    assert load(lines, load_columns="Usage (kWh)").kwh["load"] == pytest.approx(USE)
    lines = table("time,Resolution,kWh", "PT15M", fine, times=quarters) + rows("PT1H", USE)
    assert load(lines).kwh["load"] == pytest.approx(fine, abs=1e-4)


def test_homes_are_not_taken_for_parts(load):
    assert load(table("time,Use 1 kWh,Use 2 kWh", USE, OTHER)).readings.meters == ("Use 1", "Use 2")
    lines = table("time,tunnus,kWh", 643001, USE) + rows(643002, OTHER)
    assert load(lines).readings.meters == ("643001", "643002")


def test_sheets_say_what_they_hold_and_a_time_may_be_24_00(load, tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    for name, kwh in (("Received", OUT), ("Delivered", USE), ("Gas", OTHER)):
        (sheet := book.create_sheet(name)).append(["date", "time", "kWh"])
        for time, value in zip(TIMES, kwh, strict=True):
            sheet.append([datetime.date(2024, 5, time.day), (time.hour + 1) / 24, value])
            sheet.cell(sheet.max_row, 2).number_format = "h:mm"
    book.save(path := tmp_path / "home.xlsx")
    result = load(path)
    assert result.kwh == {"load": pytest.approx(USE), "export": pytest.approx(OUT)}
    assert (result.start, len(result.readings.meters)) == ("2024-05-13T00:00:00", 1)


@pytest.mark.parametrize("key", ["meter", "household", "asunto"])
def test_hive_partitions(load, tmp_path, key):
    both = (pd.DataFrame({key: name, "time": TIMES, "kWh": USE}) for name in ("007", "a b"))
    frame = pd.concat(both).assign(day=lambda frame: frame.time.dt.day)
    frame.to_parquet(tmp_path / "set", partition_cols=[key, "day"], index=False)
    result = load(tmp_path / "set")
    assert (result.readings.meters, result.kwh["load"]) == (("007", "a b"), pytest.approx(USE))
    assert not result.readings.covariates
