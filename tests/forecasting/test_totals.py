import dataclasses

import numpy as np
import pandas as pd
import pytest

from meterax.common import MeteraxError, MeteraxWarning, Readings
from meterax.common.data.readings import with_quantity
from meterax.forecasting import Forecaster, backtest, forecast_totals
from meterax.forecasting.networks.baselines import WeeklyMean
from meterax.forecasting.sum_regression import regress
from meterax.forecasting.totals import _corrections, completed_sum, membership

START, STEP, NAN = pd.Timestamp("2024-01-01"), pd.Timedelta("6h"), np.nan
MODEL = Forecaster(WeeklyMean(4, 4), {})


def homes(load):
    return Readings(
        np.float32(load)[..., None], tuple(f"m{i}" for i in range(len(load))), START, STEP
    )


def noisy(count, days):
    return np.random.default_rng(0).gamma(2, 0.5, (count, 4 * days)) + np.tile([0, 1, 2, 1], days)


def test_net_load_counts_export_from_its_first_reading():
    kw = np.float32([[[1, NAN], [2, 0], [0, 3], [1, NAN], [NAN, 1]]])
    readings = Readings(kw, ("a",), START, STEP, ("load", "export"))
    with pytest.warns(MeteraxWarning, match="Export is missing"):
        np.testing.assert_array_equal(with_quantity(readings, "net").load, [[1, 2, -3, NAN, NAN]])
    with pytest.warns(MeteraxWarning, match="Not used: the export of a"):
        np.testing.assert_array_equal(with_quantity(readings, "load").load, kw[..., 0])
    with pytest.raises(MeteraxError, match="no export"):
        with_quantity(homes([[1, 2]]), "export")


def test_a_meter_that_joins_or_has_a_gap_is_no_change_in_load():
    load = np.outer([1, 2, 3.0], np.tile([1, 2, 4, 1], 10))
    whole = load.sum(0)
    load[0, :20], load[1, 30:33] = NAN, NAN
    np.testing.assert_allclose(completed_sum(load, 40, 4), whole)


def test_homes_close_the_gap_to_their_sum_by_their_doubt():
    members = membership("abc", {"two": ["a", "b"]})
    moved = _corrections(members, np.array([1.0, 3, 5]), np.array([[8.0]]))[:, 0]
    assert moved[1] == pytest.approx(3 * moved[0]) and moved[2] == 0 and 4 <= moved.sum() <= 8


def test_the_band_of_a_sum_is_calibrated_and_the_homes_bands_added_up_are_not():
    readings = homes(noisy(30, 130))
    found = backtest(MODEL, readings, "2024-03-01", groups={"all": readings.meters})
    added = found.predictions.groupby("time")[["kw", "q10", "q90", "actual_kw"]].sum()
    sums = found.totals
    np.testing.assert_allclose(sums[["kw", "actual_kw"]], added[["kw", "actual_kw"]], rtol=1e-5)
    assert 0.73 < sums.actual_kw.between(sums.q10, sums.q90).mean() < 0.87
    assert added.actual_kw.between(added.q10, added.q90).mean() > 0.99


def test_one_origin_bridges_a_week_of_silence_and_no_more():
    load = noisy(3, 30)
    load[1, -4 * 6 :], load[2, -4 * 9 :] = NAN, NAN
    with pytest.warns(MeteraxWarning, match="m1, m2 stop before"):
        assert MODEL.forecast(homes(load)).time.nunique() == 12
    with pytest.warns(MeteraxWarning, match="Left out m2: silent"):
        meters, totals = forecast_totals(MODEL, homes(load))
    assert set(meters.time) == set(pd.date_range("2024-01-31", periods=4, freq=STEP))
    assert set(totals.meters) == {2} and meters.kw.between(0.3, 4).all()


def test_a_backtest_with_a_lead_is_the_forecast_issued_then():
    readings = homes(noisy(2, 30))
    tested = backtest(MODEL, readings, "2024-01-30", lead="12h").predictions
    issued = MODEL.forecast_from(readings.between(None, "2024-01-29 12:00"), "midnight")
    pd.testing.assert_frame_equal(tested[list(issued)], issued, check_dtype=False, rtol=1e-5)
    changed = dataclasses.replace(readings, kw=readings.kw.copy())
    changed.kw[:, -6:] = 99
    again = backtest(MODEL, changed, "2024-01-30", lead="12h").predictions
    pd.testing.assert_frame_equal(again[list(issued)], tested[list(issued)])


@pytest.mark.parametrize("origin", ["2024-01-31 01:00", "2024-03-01", "2023-01-01"])
def test_an_origin_off_the_grid_or_out_of_reach_is_refused(origin):
    with pytest.raises(MeteraxError, match="origin"):
        MODEL.forecast_from(homes(noisy(1, 30)), origin)


@pytest.mark.parametrize(("per_day", "lead"), [(24, 0), (24, 14), (96, 0), (4, 9)])
def test_the_regression_finds_a_linear_law_and_reads_nothing_after_its_issue(per_day, lead):
    steps, rng = np.arange(40 * per_day), np.random.default_rng(0)
    price = rng.normal(size=len(steps))
    load = (
        20
        + 5 * np.sin(2 * np.pi * steps / per_day)
        - 3 * price
        + 4 * ((steps // per_day + 2) % 7 >= 5)
    )
    targets = steps[None, -2 * per_day :]
    unread = np.where(steps < targets[0, 0] - lead, load, 1e6)
    made = regress(unread, {"price": price}, targets, lead, per_day, 2 * per_day)
    np.testing.assert_allclose(made, load[targets], atol=0.3)
    assert np.isnan(regress(load, {}, steps[None, 5 * per_day : 6 * per_day], 0, per_day, 0)).all()
