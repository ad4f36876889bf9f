"""Default forecasts from readings with glitches, gaps, dead meters and unusual calendars."""

import io
import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meterax.common import MeteraxError, MeteraxWarning, Readings
from meterax.common.data import outages
from meterax.common.data.calendar import holidays_on, rest_day
from meterax.common.data.splits import end_without_strays, split_in_time
from meterax.forecasting import FCN, Forecaster, backtest, forecast_totals, pretrained_forecaster
from meterax.forecasting.horizons import rolling_cases
from meterax.forecasting.networks.baselines import WeeklyMean, Yesterday
from meterax.forecasting.networks.scales import usual_range
from meterax.synthetic import Simulation, simulate

LOAD = simulate(Simulation(8, 57, step="1h")).load
PAST, TRUTH = LOAD[:, :-24], LOAD[:, -24:]


def readings_of(load, start="2024-01-01", step="1h"):
    names = tuple(f"m{number}" for number in range(len(load)))
    return Readings(np.asarray(load, float)[..., None], names, pd.Timestamp(start), step)


def changed(load, hours, value):
    load = np.array(load)
    load[:, hours] = value
    return load


def forecast(load, **options):
    """kw, q10 and q90 of the pretrained model, as arrays [meters, 24]."""
    readings = readings_of(load)
    made = pretrained_forecaster(readings, **options).forecast_from(readings, readings.edges[-1])
    return made[["kw", "q10", "q90"]].to_numpy().T.reshape(3, len(load), 24)


def rmse(made):
    return np.sqrt(np.mean((made[0] - TRUTH) ** 2))


@pytest.mark.parametrize(("hour", "kw"), [(-1, 45), (-1, 22), (-2, 45), (-24, 45), (-1, -45)])
def test_one_wild_reading_does_not_spoil_the_day(hour, kw):
    made = forecast(changed(PAST, hour, kw))
    assert (made[0] == 0).mean() < 0.03
    assert rmse(made) < 1.3 * rmse(forecast(PAST))


def test_a_level_that_has_lasted_a_day_is_no_outlier():
    raised = PAST + 40 * (np.arange(PAST.shape[1]) >= PAST.shape[1] - 24)[None]
    assert forecast(raised)[0].mean() > 25


def test_outliers_by_hand():
    past, probes = np.tile([1.0, 2, 3, 2], 6), np.array([-2.5, -1.5, 5.5, 6.5])
    past[-1] = 99
    # Over six days, the margin is the range of 2 times 1 + 3 / 6.
    assert_allclose(usual_range(past, past > 0, 4).limit(probes), [1, -1.5, 5.5, 3])
    assert_allclose(usual_range(past, past > 50, 4).limit(probes), probes)
    assert_allclose(usual_range(past, past == 2, 4).limit(probes), 2)


def test_history_before_a_long_gap_does_not_make_the_band_worse():
    def coverage(load):
        _, low, high = forecast(load)
        return np.mean((low <= TRUTH) & (high >= TRUTH))

    alone = coverage(changed(PAST, slice(-24), np.nan))
    assert coverage(changed(PAST, slice(-22 * 24, -24), np.nan)) >= min(alone, 0.75)


@pytest.mark.parametrize(("hours", "kw"), [(24, 0), (72, 2), (167, 0)])
def test_a_new_flat_run_is_a_gap(hours, kw):
    with pytest.warns(MeteraxWarning, match="Stuck on one value: m0 since 2024-02"):
        made = forecast(changed(PAST, slice(-hours, None), kw))
    assert made[0].mean() == pytest.approx(TRUTH.mean(), rel=0.3)
    if hours < 100:
        assert_allclose(made, forecast(changed(PAST, slice(-hours, None), np.nan)), atol=1e-5)


def test_a_flat_run_is_believed_once_it_has_lasted_a_week():
    assert forecast(changed(PAST, slice(-168, None), 0))[0].mean() < 0.2 * TRUTH.mean()


def test_a_stuck_meter_is_forecast_for_the_same_hours_as_the_others():
    load = np.vstack([PAST[:1], changed(PAST[1:], slice(-30, None), 0)])
    with pytest.warns(MeteraxWarning, match="m1 since 2024-02-24 18:00"):
        made = pretrained_forecaster(readings_of(load)).forecast(readings_of(load))
    assert made.time.nunique() == 24


def test_which_flat_runs_are_new():
    hours = np.arange(28 * 24)
    busy = 1 + np.random.default_rng(0).random(len(hours))
    roof, shop = busy * (hours % 24 > 11), busy * (hours // 24 % 7 < 5)
    stuck_roof, dead = np.where(hours < 650, roof, 2), np.where(hours < 400, busy, 0)
    dead[402] = np.nan
    runs = outages.new_flat_runs(readings_of([roof, shop, 0 * busy, stuck_roof, dead]))
    never = np.iinfo(np.int64).max
    assert np.transpose(runs).tolist() == [
        [1, 120, 168, 126, 169],  # The shop's first weekend, but only while it lasts.
        [3, 650, 672, 656, never],
        [4, 400, 672, 407, 568],
    ]


def test_a_backtest_screens_what_a_forecast_from_each_origin_would():
    load = np.array(LOAD[:, : 40 * 24])
    load[0, 29 * 24 + 21 : 38 * 24] = 0  # At the first origin it is too short to tell.
    load[1, 31 * 24 : 33 * 24], load[2, 34 * 24 - 1] = 2, 45
    readings = readings_of(load)
    model, cases = pretrained_forecaster(readings), rolling_cases(readings, 30 * 24, 40 * 24, 24)
    made = model.backtest(readings, cases).kw
    with warnings.catch_warnings(action="ignore", category=MeteraxWarning):
        for number, origin in enumerate(readings.times[cases.targets[:, 0]]):
            alone = model.forecast_from(readings, origin).kw.to_numpy().reshape(8, 24)
            assert_allclose(made[:, number], alone, atol=2e-3)
    # The baselines are rules on the readings as they are.
    assert_array_equal(Forecaster(Yesterday(24, 24), {}).backtest(readings, cases).kw[1, 3], 2)


def test_a_meter_that_has_died_once_before_is_still_doubted():
    def stuck(load):
        readings = readings_of(load)
        return len(outages.stuck_meters(readings, outages.new_flat_runs(readings)))

    twice = changed(changed(PAST, slice(300, 330), 0), slice(-24, None), 0)
    assert (stuck(twice), stuck(changed(twice, slice(600, 630), 0))) == (8, 0)


def test_sums_are_screened_like_their_meters():
    def total(load):
        readings = readings_of(load)
        return forecast_totals(pretrained_forecaster(readings), readings).totals.kw

    assert total(changed(PAST, -1, 45)).mean() == pytest.approx(total(PAST).mean(), rel=0.3)
    stuck = np.vstack([LOAD[:2], changed(LOAD[2:], slice(-96, None), 2)])
    readings = readings_of(stuck)
    model, groups = pretrained_forecaster(readings), {"all": readings.meters}
    tested = backtest(model, readings, readings.times[-24], groups=groups).totals
    with pytest.warns(MeteraxWarning, match="Stuck"):
        assert_allclose(tested.kw, total(stuck[:, :-24]), rtol=0.01)


def test_a_network_with_a_short_window_is_shielded_too():
    network = FCN(24, 24, 12, (8,))
    params = jax.tree.map(lambda x: x[None], network.initial_params(jax.random.key(0)))
    high, higher = (
        Forecaster(network, params).forecast(readings_of(changed(PAST, -1, kw))).kw
        for kw in (100, 1000)
    )
    assert_array_equal(high, higher)


def daily(end, zone, meters=1):
    """Ten days of readings that end at a local midnight."""
    end = pd.Timestamp(end).tz_localize(zone, nonexistent="shift_forward")
    times = pd.date_range(end=end, periods=241, freq="1h")[:-1]
    return readings_of(np.tile(1.0 + times.hour, (meters, 1)), times[0])


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", "2024-10-27", 25),
        ("Europe/Berlin", "2024-03-31", 23),
        ("America/Santiago", "2024-09-08", 23),
        ("America/Santiago", "2024-04-06", 25),
    ],
)
def test_a_day_is_a_calendar_day(zone, day, hours):
    model, before = Forecaster(WeeklyMean(24, 24), {}), pd.Timestamp(day) - pd.Timedelta(days=1)
    for end, origin in [(day, "midnight"), (before, "tomorrow"), (before, day)]:
        made = model.forecast_from(daily(end, zone), origin)
        assert set(made.time.dt.strftime("%F")) == {day} and len(made) == hours
        assert_allclose(made.kw, 1 + made.time.dt.hour)


def test_day_ahead_backtests_start_at_midnight_after_a_clock_change_too():
    readings = daily("2024-10-31", "Europe/Berlin")
    cases = rolling_cases(readings, readings.index("2024-10-25"), readings.length, 24)
    assert readings.times[cases.targets[:, 0]].hour.tolist() == [0] * 6


def test_tomorrow_is_the_next_day_for_readings_that_reach_into_today(monkeypatch):
    monkeypatch.setattr(pd.Timestamp, "now", lambda zone: pd.Timestamp("2024-05-10 11:00", tz=zone))
    model = Forecaster(WeeklyMean(24, 24), {})
    for end in ("2024-05-09 22:00", "2024-05-10 00:00", "2024-05-10 10:00"):
        assert model.forecast_from(daily(end, None), "tomorrow").time[0].day == 11


@pytest.mark.parametrize(
    ("meters", "hours", "stamps"),
    [(3, 5, 1), (3, 72, 1), (3, 365 * 24, 1), (1, 72, 1), (3, 72, 24)],
)
def test_a_stray_row_moves_neither_the_origin_nor_the_split(meters, hours, stamps):
    model, clean = Forecaster(WeeklyMean(24, 24), {}), daily("2024-05-10", None, meters)
    stray = clean.padded(0, hours)
    stray.kw[0, -stamps:] = 1
    for by_time in (False, True):
        assert split_in_time(stray, by_time=by_time) == split_in_time(clean, by_time=by_time)
    for ask in (model.forecast, lambda readings: model.forecast_from(readings, "midnight")):
        with pytest.warns(MeteraxWarning, match="stray readings of m0"):
            pd.testing.assert_frame_equal(ask(stray), ask(clean))


def test_readings_that_go_on_after_a_gap_are_not_stray():
    resumed = daily("2024-05-10", None).padded(0, 72)
    resumed.kw[0, -3:] = 1
    assert end_without_strays(resumed) == resumed.length


def test_the_commands_name_stuck_and_silent_meters_and_the_span(meterax, tmp_path):
    load = np.array(PAST)
    load[1, -24:], load[2, -48:] = 0, np.nan
    readings_of(load).to_pandas().to_parquet(tmp_path / "homes.parquet")
    data = f"--data={tmp_path / 'homes.parquet'}"
    found = json.loads(meterax("describe", data, "--json").out)
    assert found["stuck_meters"] == {"m1": "2024-02-25T00:00:00"}
    assert found["silent_meters"] == {"m2": "2024-02-24T00:00:00"}
    assert "'m2' since 2024-02-24" in meterax("describe", data).out
    done = meterax("forecast", data, "--origin=tomorrow")
    assert "value: m1 since 2024-02-25" in done.err and "Silent: m2 since 2024-02-24" in done.err
    assert "from 2024-02-27 00:00:00 until 2024-02-28 00:00:00" in done.err
    assert len(pd.read_csv(io.StringIO(done.out))) == 8 * 24


def test_the_weekend_follows_the_country():
    """A Saudi office is forecast like a German one, a day earlier."""
    closed = np.arange(40 * 24) // 24 % 7 >= 5
    load, made = (PAST[:, : 40 * 24] + 5 * ~closed[None]), []
    for country, start in [("DE", "2024-07-01"), ("SA", "2024-06-30")]:
        readings = readings_of(load, start)
        made.append(pretrained_forecaster(readings, country=country).forecast(readings).kw)
    assert_allclose(*made, atol=1e-4)
    assert made[1].mean() < 3  # A working day has over 5 kW.
    days = [("IL", "2024"), ("AE", "2020"), ("AE", "2024"), (None, "2024")]
    assert [rest_day(country, pd.Timestamp(year)) for country, year in days] == [5, 5, 6, 6]


def test_a_region_is_found_in_any_case():
    day = pd.DatetimeIndex(["2024-08-08"])
    assert all(holidays_on(day, x)[0] for x in ("DE-Augsburg", "de-augsburg"))
    assert not holidays_on(day, "de-by")[0]
    with pytest.raises(MeteraxError, match="no holidays for"):
        holidays_on(day, "DE-Atlantis")
