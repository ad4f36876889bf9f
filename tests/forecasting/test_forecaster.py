import dataclasses
import json

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meterax.common import MeteraxError, MeteraxWarning, Readings
from meterax.common.parallel import as_models
from meterax.forecasting import (
    FCN,
    CalendarLSTM,
    Forecaster,
    ProfileNet,
    load_forecaster,
    save_forecaster,
)
from meterax.forecasting.horizons import rolling_cases
from meterax.forecasting.in_home import conformal_quantile
from meterax.forecasting.networks.baselines import Persistence, WeeklyMean, Yesterday


def readings_of(load, start="2024-01-01", step="1h"):
    names = tuple(f"m{number}" for number in range(len(load)))
    return Readings(np.asarray(load)[..., None], names, pd.Timestamp(start), step)


def untrained(model, ridge=None):
    """Random weights throughout, so that every input reaches the output."""
    key = jax.random.key(0)
    shapes = jax.eval_shape(model.initial_params, key)
    params = optax.tree.scale(0.1, optax.tree.random_like(key, shapes))
    return Forecaster(model, as_models(params), ridge)


@pytest.mark.parametrize(
    ("model", "ridge"),
    [(ProfileNet(6, 8, (8, 4)), 100.0), (FCN(6, 8, 12, (8,)), None), (CalendarLSTM(6, 8), None)],
)
def test_changing_readings_after_a_time_changes_no_forecast_made_before_it(model, ridge):
    rng = np.random.default_rng(0)
    load = np.where(rng.random((4, 240)) < 0.1, np.nan, rng.gamma(2, 0.3, (4, 240)))
    load[1, :185] = np.nan  # It joins during the test span.
    load[2], load[3] = 0.0, -load[3]
    forecaster, cut = untrained(model, ridge), 180 + 3 * 8
    changed = np.where(np.arange(240) < cut, load, 50 * rng.normal(size=load.shape))
    both = [readings_of(values, step="4h") for values in (load, changed)]
    cases = [rolling_cases(readings, 180, 240, 8) for readings in both]
    first, second = (np.array(made.band) for made in map(forecaster.backtest, both, cases))
    assert_array_equal(first[:, :, :4], second[:, :, :4])
    assert (first[0, :, 4] != second[0, :, 4]).any(-1).all()
    kw, q10, q90 = first[:, cases[0].possible]
    assert ((q10 <= kw) & (kw <= q90) & np.isfinite(q90)).all()


@pytest.mark.parametrize("worth_compiling", [0, 100], ids=["apart", "in one program"])
def test_baselines_by_hand(monkeypatch, worth_compiling):
    monkeypatch.setattr("meterax.forecasting.forecaster._WORTH_COMPILING", worth_compiling)
    load = np.arange(16.0)[None]
    load[0, 15] = np.nan
    readings = readings_of(np.hstack([load, np.ones((1, 3))]), step="12h")
    cases = rolling_cases(readings, 16, 19, 3)
    expected = {Persistence: [14, 14, 14], Yesterday: [14, 13, 14], WeeklyMean: [8, 8, 8]}
    for rule, values in expected.items():
        assert_allclose(Forecaster(rule(2, 3), {}).backtest(readings, cases).kw[0, 0], values)


def test_calibrated_bands_cover_four_fifths_of_skewed_noise():
    load = np.random.default_rng(0).exponential(1.0, (8, 24 * 60))
    readings = readings_of(load)
    cases = rolling_cases(readings, 24 * 40, 24 * 60, 24)
    made, actual = (
        Forecaster(WeeklyMean(24, 24), {}).backtest(readings, cases),
        cases.actual(readings),
    )
    assert np.mean(actual < made.q10) == pytest.approx(0.1, abs=0.02)
    assert np.mean(actual > made.q90) == pytest.approx(0.1, abs=0.02)


def test_the_conformal_quantile_counts_the_new_point():
    scores = np.arange(100.0, 0, -1)
    assert conformal_quantile(scores, scores <= 30, 0.9) == 28
    assert conformal_quantile(scores, scores <= 5, 0.9) == 0


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_forecasts_keep_to_the_wall_clock_over_a_clock_change(day):
    times = pd.date_range(end=day, periods=24 * 9, freq="1h", tz="Europe/Vienna")
    readings = readings_of([times.hour], start=times[0])
    made = Forecaster(Yesterday(24, 24), {}).forecast(readings)
    assert (made.time.diff()[1:] == pd.Timedelta("1h")).all()
    assert_allclose(made.kw, made.time.dt.hour)


def test_long_steps_keep_their_time_of_day_over_a_clock_change():
    times = pd.date_range("2024-10-24", periods=20, freq="6h", tz="Europe/Zurich")
    readings = readings_of([np.arange(20) % 4], start=times[0], step="6h")
    assert Forecaster(WeeklyMean(4, 4), {}).forecast(readings).kw.tolist() == [0, 1, 2, 3]


def test_readings_in_utc_for_a_model_of_another_zone_are_pointed_out():
    readings = readings_of(np.ones((1, 48)), start=pd.Timestamp("2024-01-01", tz="UTC"))
    with pytest.warns(MeteraxWarning, match="the timezone"):
        Forecaster(Persistence(24, 2), {}, timezone="Asia/Tokyo").forecast(readings)


def test_each_meter_is_forecast_after_its_own_last_reading():
    load = np.ones((3, 96))
    load[1, -10:], load[2, :-5] = np.nan, np.nan
    forecaster = Forecaster(Persistence(24, 2), {})
    with (
        pytest.warns(MeteraxWarning, match="Left out m2: too little history"),
        pytest.warns(MeteraxWarning, match="m1 stop before the others"),
    ):
        made = forecaster.forecast(readings_of(load))
    firsts = made.groupby("meter").time.first().astype(str).to_dict()
    assert firsts == {"m0": "2024-01-05 00:00:00", "m1": "2024-01-04 14:00:00"}
    with pytest.raises(MeteraxError, match="too little history"):
        forecaster.forecast(readings_of(load[2:]))
    with pytest.raises(MeteraxError, match=r"resample\(readings, '2h'"):
        forecaster.forecast(readings_of(load, step="2h"))


@pytest.fixture
def saved(tmp_path):
    save_forecaster(untrained(FCN(24, 2, 12, (4,))), tmp_path / "model")
    return tmp_path / "model"


def edit_description(folder, change):
    header = json.loads((folder / "description.json").read_text())
    change(header)
    (folder / "description.json").write_text(json.dumps(header))


def cut_arrays(folder):
    for file in filter(lambda path: path.is_file(), (folder / "arrays").rglob("*")):
        file.write_bytes(file.read_bytes()[:20])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (cut_arrays, "is damaged"),
        (lambda folder: (folder / "description.json").write_text("{"), "is damaged"),
        (lambda folder: (folder / "description.json").unlink(), "holds no description.json"),
        (lambda f: edit_description(f, lambda h: h["content"].update(ridge=1)), "is damaged"),
        (lambda f: edit_description(f, lambda h: h.update(format_version=99)), "Upgrade meterax"),
    ],
)
def test_a_damaged_model_gets_one_clear_message(saved, damage, message):
    damage(saved)
    with pytest.raises(MeteraxError, match=message):
        load_forecaster(saved)


def test_a_saved_model_is_replaced_only_when_asked(saved):
    other = dataclasses.replace(load_forecaster(saved), ridge=5.0)
    with pytest.raises(MeteraxError, match="exists"):
        save_forecaster(other, saved)
    with pytest.raises(MeteraxError, match="replaces only a model"):
        save_forecaster(other, saved.parent, overwrite=True)
    assert load_forecaster(saved).ridge is None
    save_forecaster(other, saved, overwrite=True)
    assert load_forecaster(saved).ridge == 5
