"""The guide to a utility's day, run as it is written, on simulated homes."""

import dataclasses
import io
import re
import shlex
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from meterax import forecasting
from meterax.common import MeteraxWarning, read
from meterax.synthetic import Simulation, simulate

GUIDE = (Path(__file__).parents[2] / "docs/daily.md").read_text(encoding="utf-8")
STORED = Path(__file__).parents[1] / "stored/v1"


def homes_with_panels():
    rows = simulate(Simulation(6, 22, step="1h")).only_load().to_pandas()
    sun = 6 * np.sin((rows.time.dt.hour - 6) * np.pi / 12).clip(0)
    net = rows.load_kw - sun * rows.meter.isin(rows.meter.unique()[:4])
    return rows[["meter", "time"]].assign(import_kw=net.clip(0), export_kw=(-net).clip(0))


def test_the_guide_leads_to_tomorrow_and_to_the_next_update(meterax, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, exports = homes_with_panels(), tmp_path / "exports"
    names, times = rows.meter.unique(), pd.DatetimeIndex(rows.time.unique())
    monday, tuesday = times[19 * 24 + 10], times[20 * 24 + 10]
    first = (rows.time < monday) & (rows.meter != names[5])
    exports.mkdir()
    rows[first].to_csv(exports / "so_far.csv", index=False)
    weather = pd.DataFrame({"time": times, "temperature_c": 8 + 4 * np.sin(np.arange(len(times)))})
    weather.to_csv("weather.csv", index=False)
    feeders = pd.DataFrame({"meter": names, "group": ["north"] * 3 + ["south"] * 3})
    feeders.to_csv("feeders.csv", index=False)

    # Every command but that of the transformers, which needs a public data set.
    for line in re.findall(r"^meterax (?!.*sgsc\.parquet)(.*)", GUIDE.replace("\\\n", ""), re.M):
        if "--init" in line:
            rows[~first & (rows.time < tuesday)].to_csv(exports / "new.csv", index=False)
        # The default network takes long to compile, and the backtest runs it.
        brief = ["--rounds=4", "--cohort=2", "--architecture=profile"] * ("--notest" in line)
        done = meterax(*shlex.split(line), *brief)
        assert done.status == 0, done.err

    for file, start, count in (
        ("tuesday.csv", times[20 * 24], 5),
        ("wednesday.csv", times[21 * 24], 6),
    ):
        made = pd.read_csv(file, parse_dates=["time"])
        kw = made.pivot(index="time", columns="meter", values="kw")
        assert kw.index[0] == start and kw.shape == (24, count + 3) and kw.notna().all(axis=None)
        np.testing.assert_allclose(kw[names[:3]].sum(axis=1), kw.north, atol=1e-3)
        np.testing.assert_allclose(kw.north + kw.south, kw.total, atol=1e-3)
        assert kw.total.iloc[12] < -10 and set(made.meters[made.group == "total"]) == {count}
    assert Path("tuesday.png").read_bytes().startswith(b"\x89PNG")

    sums, homes = (pd.read_parquet(f"runs/check/{x}.parquet") for x in ("totals", "predictions"))
    added = homes.groupby(["method", "time"]).kw.sum()
    total = sums[sums.group == "total"].set_index(["method", "time"]).kw
    np.testing.assert_allclose(total[added.index], added, atol=1e-3)
    assert "Sums of meters" in Path("runs/check/report.html").read_text(encoding="utf-8")

    days = pd.read_csv("days.csv").set_index("meter")
    assert list(days) == [
        "day",
        *("peak_kw", "peak_q10", "peak_q90"),
        *("kwh", "kwh_q10", "kwh_q90", "chance_over"),
    ]
    assert set(days.day) == {"2024-01-21"} and (days.chance_over == 0).all() and len(days) == 7
    assert days.kwh["north"] == pytest.approx(days.kwh[names[:3]].sum(), abs=0.01)
    samples, scored = (
        pd.read_parquet("runs/days/samples.parquet"),
        pd.read_csv("runs/days/days.csv"),
    )
    assert list(samples) == ["meter", "origin", "time", "kw", "sample"]
    peaks = samples.groupby(["meter", "origin", "sample"]).kw.max().unstack().loc["north"]
    north = scored[scored.meter == "north"]
    np.testing.assert_allclose(north.peak_kw, peaks.mean(axis=1), rtol=1e-5)
    below = peaks.lt(north.actual_peak_kw.to_numpy(), axis=0).mean(axis=1)
    np.testing.assert_allclose(north.peak_rank, below)
    page = Path("runs/days/report.html").read_text(encoding="utf-8")
    assert (
        page.index("For the median of 2 sums") < page.index("Sums of") < page.index("Test scores")
    )
    assert "Brier" in page

    old, new = (forecasting.load_forecaster(f"runs/{day}") for day in ("monday", "tuesday"))
    assert (new.quantity, new.learned) == ("net", (times[0].isoformat(), tuesday.isoformat()))
    assert weights(old) != weights(new)
    exec(re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1], found := {})
    assert len(found["totals"]) == 24 and len(found["tomorrow"]) == 6 * 24
    assert found["paths"].shape == (64, 24)


def weights(model):
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(model.params)]


def test_a_backtest_on_learned_days_says_so(meterax, tmp_path):
    model = forecasting.load_forecaster(STORED / "individual")
    model = dataclasses.replace(model, learned=("2024-01-01T00:00:00", "2024-01-28T00:00:00"))
    forecasting.save_forecaster(model, tmp_path / "a")
    flags = "backtest", f"--data={STORED / 'homes.parquet'}", f"--model={tmp_path / 'a'}"
    seen = meterax(*flags, "--test_from=2024-01-26", f"--out={tmp_path / 'b'}")
    assert "learned days of the test span, from 2024-01-26 until 2024-01-28" in seen.out
    with warnings.catch_warnings(action="error", category=MeteraxWarning):
        forecasting.backtest(model, read(STORED / "homes.parquet"), "2024-01-28")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a,b\n1,2\n", "names the columns meter and group"),
        ("meter,group\n", "no meter in a group"),
        ("meter,group,rating_kw\n{0},a,5\n{1},a,6\n", "rates a at 5 and 6 kW"),
        ("meter,group,rating_kw\n{0},a,-5\n", "on line 2 must be a number above 0"),
        ("meter,group,rating_kw\n{0},a,big\n", "on line 2 must be a number above 0"),
        ("meter,group\nnobody,north\n", "No group has any of the meters"),
        ("meter,group\n{0},{1}\n", "names both a meter and a group"),
        ("Our network\n\nFeeder;Meter ID\n007;{0}\n007;{1}\n007;gone\n", "No sum holds gone"),
    ],
)
def test_a_file_of_groups_is_checked(meterax, tmp_path, text, said):
    meters = read(STORED / "homes.parquet").meters
    (tmp_path / "groups.csv").write_text(text.format(*meters))
    model = f"--model={STORED / 'individual'}", f"--data={STORED / 'homes.parquet'}"
    done = meterax("forecast", *model, f"--groups={tmp_path / 'groups.csv'}")
    assert said in done.err and done.status == ("007" not in text)
    if not done.status:
        made = pd.read_csv(io.StringIO(done.out), dtype={"group": str})
        assert set(made.group.dropna()) == {"007"} and "gives no group" in done.err
