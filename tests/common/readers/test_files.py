"""Archives, workbooks, several files, and the limits."""

import datetime
import gzip
import io
import subprocess
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from meterax.common import MeteraxError, ReadOptions, read


def hours(start, values, header="time,kwh"):
    times = pd.date_range(start, periods=len(values), freq="h")
    rows = (f"{time},{value}" for time, value in zip(times, values, strict=True))
    return "\n".join([header, *rows, ""])


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


DAY = hours("2024-05-13", [1, 3, 2])


def test_gzip(load, write):
    result = load(write(gzip.compress(DAY.encode()), "flat 7.csv.gz"))
    assert (result.readings.meters, result.kwh["load"]) == (("flat 7",), [1, 3, 2])


def test_a_zip_may_hold_other_things(load, write):
    gas = hours("2024-05-13", [5, 6], "time,USAGE (therms)")
    members = {"a.csv": DAY, "gas.csv": gas, "README.txt": "Hello.", "__MACOSX/._a.csv": b"\0"}
    result = load(write(zipped(members), "download.zip"))
    assert (result.kwh["load"], result.warnings.count("skipped")) == ([1, 3, 2], 2)


def test_workbook(load, tmp_path):
    date = datetime.date(2024, 5, 13)
    rows = [[7, date, datetime.time(hour), kwh] for hour, kwh in enumerate([1.125, 3, 2])]
    data = [["My usage"], [], ["Meter", "Date", "Time", "Usage\n(kWh)"], *rows, ["Total", 6.125]]
    path = workbook(tmp_path / "a.xlsx", About=[["Exported today"]], Data=data)
    result = load(path)
    assert (result.readings.meters, result.kwh["load"]) == (("7",), [1.125, 3, 2])
    assert "line 7" in result.warnings
    with pytest.raises(MeteraxError, match=r"--sheet must be one of .*'Data'"):
        load(path, sheet="Daten")


def test_a_sheet_for_each_meter(load, tmp_path):
    def sheet(kw):
        return [["time", "kW"], *([datetime.datetime(2024, 5, 13, h), kw] for h in range(2))]

    path = workbook(tmp_path / "a.xlsx", north=sheet(1), south=sheet(2))
    assert load(path).readings.meters == ("north", "south")
    assert load(path, sheet="south").kwh["load"] == [2, 2]


def test_files_for_each_meter_and_month(write, tmp_path):
    for meter, value in (("007", 1), ("flat_2", 2)):
        write(hours("2024-05-31 22:00", [value] * 2), f"{meter}_2024-05.csv")
        write(hours("2024-06-01", [value + 2] * 2), f"{meter}_2024-06.csv")
    for paths in (tmp_path, str(tmp_path / "*.csv"), [*sorted(tmp_path.iterdir()), tmp_path]):
        readings = read(paths)
        assert readings.meters == ("007", "flat_2")
        assert readings.load.tolist() == [[1, 1, 3, 3], [2, 2, 4, 4]]


def test_numbered_files_are_not_years(write, tmp_path):
    write(DAY, "2001.csv")
    write(DAY, "2002.csv")
    assert read(tmp_path).meters == ("2001", "2002")


def test_a_header_may_repeat_or_change(load):
    assert load(DAY + hours("2024-05-13 03:00", [5] * 9)).kwh["load"] == [1, 3, 2] + [5] * 9
    in_wh = hours("2024-05-13 03:00", [5] * 9, "time,Wh")
    assert load(DAY + in_wh).kwh["load"] == [1, 3, 2] + [0.005] * 9


def test_files_that_continue_one_another_are_one_meter(load, write, tmp_path):
    write(DAY, "a.csv")
    write(hours("2024-05-13 02:00", [2, 5]), "b.csv")
    assert load(tmp_path).kwh["load"] == [1, 3, 2, 5]
    assert load(tmp_path, meter_per_file=True).readings.meters == ("a", "b")


def test_files_of_one_name_go_by_their_folders(write, tmp_path):
    write(DAY, "x/usage.csv")
    write(DAY, "y/usage.csv")
    assert read(tmp_path).meters == ("x/usage", "y/usage")


def test_files_that_disagree(load, write, tmp_path):
    write(DAY, "usage.csv")
    write(hours("2024-05-13", [1, 5, 2]), "usage (1).csv")
    with pytest.raises(MeteraxError, match=r"different values at 2024-05-13 01:00.*--duplicates"):
        load(tmp_path)
    for policy, kept in {"first": 5, "last": 3, "mean": 4, "sum": 8}.items():
        assert load(tmp_path, duplicates=policy).kwh["load"][1] == kept


def test_no_energy_is_lost_between_the_files_of_a_register(load, write, tmp_path):
    write(hours("2024-05-31 21:00", [900, 901, 903]), "May.csv")
    write(hours("2024-06-01", [906, 907, 909]), "June.csv")
    assert load(tmp_path).kwh["load"] == [1, 2, 3, 1, 2]


def test_files_with_and_without_a_zone(load, write, tmp_path):
    write(DAY, "a.csv")
    write(hours(pd.Timestamp("2024-05-13", tz="UTC"), [1, 2]), "b.csv")
    with pytest.raises(MeteraxError, match="--timezone"):
        load(tmp_path)
    assert load(tmp_path, timezone="UTC").readings.meters == ("a", "b")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,kwh\n", "no rows"),
        (b"time,kwh\n2024-05-13 00:00,\n2024-05-13 01:00,\n", "no electricity"),
        (b"name,age\nAda,36\n", "no row has both a date and a number"),
        (bytes(range(256)) * 9, "not a text table|no row has"),
        (b"PAR1 and no more", "Parquet file is cut"),
        (gzip.compress(DAY.encode())[:-9], "cannot be opened"),
        (zipped({"a.csv": DAY})[:-9], "cannot be opened"),
        (b"<html><body>Please log in</body></html>", "no Green Button"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_files(load, content, message):
    with pytest.raises(MeteraxError, match=message):
        load(content)


def test_missing_paths(tmp_path):
    with pytest.raises(MeteraxError, match="no file"):
        read(tmp_path / "nothing.csv")
    with pytest.raises(MeteraxError, match="no meter files"):
        read(tmp_path)


def test_a_stray_stamp_can_be_left_out_as_the_message_says(load):
    text = DAY + "1970-01-01 00:00:00,1\n"
    with pytest.raises(MeteraxError, match=r"1970-01-01 .* 54 years.*--read_from=2024-05-12"):
        load(text)
    assert load(text, read_from="2024-05-12").kwh["load"] == [1, 3, 2]
    assert load(text, max_silent_years=60).start == "1970-01-01T00:00:00"


def test_limits_can_be_raised(write):
    with pytest.raises(MeteraxError, match="--max_cells"):
        read(write(DAY), ReadOptions(max_cells=2))
    seconds = [f"2024-05-13 00:00:0{second},1" for second in range(9)]
    with pytest.raises(MeteraxError, match=r"from 2021-05-13.*--max_sparsity"):
        read(write(["time,w", "2021-05-13 00:00:00,1", *seconds]))
    path = write(zipped({"a.csv": DAY, "padding.bin": bytes(70 * 2**20)}), "a.zip")
    with pytest.raises(MeteraxError, match="--max_expansion"):
        read(path)
    assert read(path, ReadOptions(max_expansion=2000)).length == 3


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
def test_bombs_are_turned_away_under_a_memory_cap(write, tmp_path):
    seconds = pd.date_range("2024-05-13", periods=500, freq="s").astype(str)
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "far.xlsx")
    bombs = {
        write(["time,w", "1970-01-01 00:00:00,1", *(seconds + ",1")], "stray.csv"): "--read_from",
        write(f'<!DOCTYPE f [<!ENTITY e0 "ha">{entities}]><f>&e12;</f>', "a.xml"): "XML bomb",
        write(gzip.compress(bytes(2**24)) * 600, "a.csv.gz"): "zip bomb",
        tmp_path / "far.xlsx": "XFD1048576",
    }
    script = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n"
        "from meterax.experiments.main import main\n"
        "for path in sys.argv[1:]: print(main(['describe', '--data', path]))"
    )
    done = subprocess.run([sys.executable, "-c", script, *bombs], capture_output=True, text=True)
    assert done.stdout.split() == ["1"] * len(bombs)
    for line, expected in zip(done.stderr.splitlines(), bombs.values(), strict=True):
        assert expected in line
