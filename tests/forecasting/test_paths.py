"""Sampled paths keep the quantiles, take a meter's own patterns, and give its days' peaks."""

import datetime
import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from meterax.common import Readings, read
from meterax.common.evaluation import ensemble_crps
from meterax.common.readers.side_files import read_groups
from meterax.experiments.runs.picture import describe_day
from meterax.forecasting import load_forecaster
from meterax.forecasting.days import Paths, sample_forecast, score_days
from meterax.forecasting.forecasts import LEVELS, column_name
from meterax.forecasting.paths import draw_paths

STORED = Path(__file__).parents[1] / "stored/v1"
MODEL = f"--model={STORED / 'profile'}", f"--data={STORED / 'homes.parquet'}"
KEY, HOUR = jax.random.key(0), pd.Timedelta("1h")
UNIFORM = np.tile(np.array(LEVELS, "f"), (24, 1))
draw = jax.jit(draw_paths, static_argnums=(3, 4))


def past(shape):
    """Four weeks in which every day is the shape at a random size."""
    return (5 + np.random.default_rng(0).normal(size=(28, 1)) * shape).ravel()


@pytest.mark.parametrize("load", [past(np.ones(24)), np.ones(672), np.full(672, np.nan)])
def test_each_interval_keeps_its_quantiles_whatever_the_past(load):
    quantiles = (UNIFORM + np.arange(24)[:, None]) ** 2
    below = (draw(KEY, quantiles, load, 24, 640)[..., None] < quantiles[None]).mean(0)
    assert_allclose(below, UNIFORM, atol=0.008)


def test_paths_rise_and_fall_together_as_the_past_days_did():
    together = np.corrcoef(draw(KEY, UNIFORM, past(np.ones(24)), 24, 640).T)
    shifted = np.corrcoef(draw(KEY, UNIFORM, past(np.repeat([1, -1], 12)), 24, 640).T)
    assert together[2, 20] > 0.8 and shifted[2, 20] < -0.8 and shifted[2, 10] > 0.8


def test_paths_are_negative_only_if_a_quantile_is_and_have_gradients():
    load = past(np.ones(24))
    assert draw(KEY, UNIFORM, load, 24, 640).min() == 0
    assert draw(KEY, UNIFORM - 0.02, load, 24, 640).min() < -0.02
    slopes = jax.grad(lambda q, x: draw(KEY, q + 9, x, 24, 8).mean(), (0, 1))(UNIFORM, load)
    assert slopes[0].sum() == pytest.approx(1, abs=1e-4) and np.isfinite(slopes[1]).all()


def forecast_of(meters, origin, steps=24):
    times = pd.date_range(origin, periods=steps, freq="h")
    rows = pd.MultiIndex.from_product([meters, times], names=["meter", "time"]).to_frame(False)
    return rows.assign(origin=times[0], kw=0.5, **{column_name(x): x for x in LEVELS})


def test_paths_depend_on_no_other_meter_and_on_nothing_unread():
    load = np.random.default_rng(0).random((2, 30 * 24, 1))

    def paths(meters, load, seed=0):
        readings = Readings(load, ("a", "b"), pd.Timestamp("2024-01-01"), "1h")
        (found,) = sample_forecast(forecast_of(meters, "2024-01-20"), readings, 8, seed, lead=5)
        return found.kw[-24:]

    later, earlier = load.copy(), load.copy()
    later[:, 19 * 24 - 5 :], earlier[:, 19 * 24 - 6] = 9, 9
    assert (paths(["a", "b"], load) == paths(["b"], later)).all()
    assert (paths(["b"], load) != paths(["b"], earlier)).any()
    assert (paths(["b"], load) != paths(["b"], load, 1)).any()


def by_hand(origin="2024-01-01", steps=24):
    """Four flat paths at 1 to 4 kW, of which the first exports 9 kW for an hour."""
    kw = np.tile(np.arange(1.0, 5), (steps, 1))
    kw[12, 0] = -9
    return Paths(forecast_of(["a"], origin, steps).assign(kw=2.0, actual_kw=3.0), kw, HOUR)


def test_a_days_peak_energy_and_overload_by_hand():
    (day,) = (days := by_hand().days({"a": 3.5})).to_dict("records")
    assert (day["day"], day["peak_kw"], day["kwh"]) == (datetime.date(2024, 1, 1), 2.5, 48)
    assert (day["kwh_q10"], day["kwh_q90"], day["chance_over"]) == (14, 96, 0.5)
    assert (day["actual_kwh"], day["was_over"], day["peak_rank"]) == (72, 0, 0.625)
    # The mean miss is 1, and half the mean distance between two samples is 5/6.
    assert day["peak_crps"] == pytest.approx(1 / 6)
    scores = score_days(days)
    assert (scores["false_alarms"], scores["overloads"], scores["brier"]) == (1, 0, 0.25)
    assert describe_day(by_hand(), {"a": 3.5}) == {
        "a": "48 kWh, peak 2.5 kW (1 to 4), 50% chance of passing 3.5 kW"
    }


def test_only_whole_calendar_days_count_and_a_gap_is_not_scored():
    short = by_hand(pd.Timestamp("2024-03-30 10:00", tz="Europe/Berlin"), 48).days({})
    assert (short.day.tolist(), short.kwh.tolist()) == ([datetime.date(2024, 3, 31)], [46])
    (paths := by_hand()).rows.loc[3, "actual_kw"] = np.nan
    days = paths.days({"a": 1})
    assert days[["peak_rank", "was_over"]].isna().all(axis=None) and not score_days(days)["days"]


def test_the_crps_of_samples_is_that_of_their_distribution():
    samples = np.random.default_rng(0).normal(size=(20_000, 4))
    exact = (2**0.5 - 1) / np.pi**0.5
    assert ensemble_crps(samples, np.zeros(20_000)).mean() == pytest.approx(exact, abs=0.005)


def test_ratings_are_read_as_people_write_them(tmp_path):
    text = "Meter;Transformer rating (kW);Transformer\n1;12,5;a\n2;;a\n3;;b\n"
    (file := tmp_path / "groups.csv").write_text(text)
    assert read_groups(file) == ({"a": ["1", "2"], "b": ["3"]}, {"a": 12.5})


def test_the_commands_samples_agree_with_the_function(meterax, tmp_path):
    assert not meterax("forecast", *MODEL, "--samples=64", f"--out={tmp_path / 'a.csv'}").status
    made, model = pd.read_csv(tmp_path / "a.csv"), load_forecaster(STORED / "profile")
    assert list(made) == ["meter", "time", "kw", "sample"]
    meters, inputs = model.inputs(read(STORED / "homes.parquet"))
    pure = jax.jit(model.sample, static_argnums=1)(KEY, 64, *jax.tree.map(lambda x: x[0], inputs))
    first = made[made.meter == meters[0]]
    assert_allclose(first.groupby("time").kw.median(), np.median(pure, 0), rtol=0.05, atol=0.01)


def test_upsample_refines_each_path(meterax, tmp_path):
    (few := by_hand().frame().drop(columns="origin").query("sample > 0")).to_csv(
        tmp_path / "few.csv", index=False
    )
    fine = meterax("upsample", f"--data={tmp_path / 'few.csv'}", "--samples=2", "--to_step=30min")
    fine = pd.read_csv(io.StringIO(fine.out))
    assert set(fine.meter) == {"a"} and set(fine["sample"]) == {*range(2, 8)}
    means = (x.groupby("sample").kw.mean() for x in (fine, few))
    assert_allclose(next(means), next(means).repeat(2), rtol=1e-4)


def test_paths_that_went_through_a_spreadsheet_read_the_same(tmp_path):
    paths = by_hand().frame().drop(columns="origin")
    paths.to_csv(tmp_path / "ours.csv", index=False)
    edited = paths.astype({"sample": float}).rename(columns=str.upper).assign(Remarks="checked")
    edited.to_csv(tmp_path / "edited.csv", index=False)
    ours, theirs = read(tmp_path / "ours.csv"), read(tmp_path / "edited.csv")
    assert theirs.meters == ours.meters and theirs.meters[1] == "a (sample 1)"
    assert_allclose(theirs.kw, ours.kw)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--daily --horizon=1", "covers no calendar day whole"),
        ("--daily --quantiles=0.5", "Leave --quantiles out"),
        ("--daily --rating=0", "above 0"),
        ("--daily --rating=nan", "above 0"),
    ],
)
def test_a_mistake_gets_one_message(meterax, flags, said):
    done = meterax("forecast", *MODEL, *flags.split())
    assert done.status == 1 and said in done.err
