import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meterax.common import MeteraxError, MeteraxWarning, Readings, resample
from meterax.lsr import ContinuousNet, FusionNet, Upsampler, load_upsampler, save_upsampler
from meterax.lsr.chunks import Estimate, fine_chunks, join
from meterax.lsr.networks import BPANN, EDSR1D, EDSR2D, SRPCNN, SRPILA
from meterax.lsr.scoring import INTERPOLATIONS

SMALL = {"units": 4, "depth": 1}
NETWORKS = [
    ContinuousNet(**SMALL, finest=0.1),
    FusionNet(3, **SMALL, embedding=8, window=8),
    *(kind(3, **SMALL, relative=False) for kind in (BPANN, SRPCNN, SRPILA, EDSR1D, EDSR2D)),
]


def homes(meters=2, length=120, seed=0, start="2024-01-01", step="30min"):
    kw = np.random.default_rng(seed).exponential(size=(meters, length, 1))
    return Readings(kw, tuple("abcde"[:meters]), start, step)


def random_upsampler(network):
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(network.initial_variables, jax.random.key(0))
    variables = jax.tree.map(lambda leaf: rng.uniform(-0.4, 0.5, leaf.shape).astype("f4"), shapes)
    if "batch_stats" in variables:
        variables["batch_stats"] = jax.tree.map(np.abs, variables["batch_stats"])
    return Upsampler(network, variables, pd.Timedelta("30min"), pd.Timedelta("10min"))


def rebuild(estimate, coarse, step, keep_energy=True, **options):
    step = pd.Timedelta(step)
    return join(fine_chunks(estimate, coarse, step, keep_energy, **options), coarse, step)


@pytest.mark.parametrize("minutes", [1, 7, 7.5, 12, 15, 20, 25])
def test_energy_is_kept_for_random_values_and_any_factor(minutes):
    rng, coarse = np.random.default_rng(1), homes(3, 70)
    coarse.kw[0, 5:9], coarse.kw[1] = 0, coarse.kw[1] - 1
    wild = Estimate(lambda kw, cells, _: 9 * rng.normal(size=(1, len(kw), *cells.widths.shape)), 0)
    fine = rebuild(wild, coarse, f"{minutes}min")
    shared = f"{np.lcm(60, int(2 * minutes)) // 2}min"  # Where the two grids meet.
    assert_allclose(resample(fine, shared).kw, resample(coarse, shared).kw, atol=1e-5)
    assert fine.load[[0, 2]].min() >= 0 > fine.load[1].min()


@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: type(network).__name__)
def test_chunks_leave_no_seams_and_gaps_stay_gaps(network):
    coarse, estimate = homes(), random_upsampler(network).mean_at(pd.Timedelta("10min"))
    coarse.kw[0, 18:45] = np.nan
    step = "10min" if network.factor else "20min"
    whole, cut = (rebuild(estimate, coarse, step, False, at_once=n).load for n in (10**6, 60))
    assert_allclose(cut, whole, rtol=1e-4, atol=1e-4)
    assert np.nanstd(whole) > 0.01
    assert_array_equal(
        np.flatnonzero(np.isnan(whole)), np.arange(*(54, 135) if network.factor else (27, 68))
    )


@pytest.mark.parametrize("name", ["linear", "cubic", "pchip"])
def test_interpolation_finds_a_ramp(name):
    fine = Readings(np.arange(600.0)[None, :, None], ("a",), "2024-01-01", "5min")
    made = rebuild(INTERPOLATIONS[name], resample(fine, "15min"), "5min", at_once=90)
    assert_allclose(made.kw[:, 60:-60], fine.kw[:, 60:-60], atol=0.03)


def test_a_day_of_25_hours_gets_25_values():
    days = homes(1, 3, start=pd.Timestamp("2024-10-26", tz="Europe/Zurich"), step="1d")
    hours = rebuild(INTERPOLATIONS["pchip"], days, "1h")
    assert hours.length == 73
    assert_allclose(resample(hours, "1d").kw, days.kw, rtol=1e-5)


def test_a_saved_model_gives_the_same(tmp_path):
    upsampler = random_upsampler(NETWORKS[1])
    save_upsampler(upsampler, tmp_path / "model")
    assert_array_equal(
        load_upsampler(tmp_path).upsample(homes()).kw, upsampler.upsample(homes()).kw
    )


@pytest.mark.parametrize(
    ("step", "to_step", "message"),
    [
        ("15min", "5min", "30min"),
        ("1h", "10min", "made for readings 30min apart"),
        ("30min", "5min", "method=arbitrary"),
        ("30min", "30min", "not finer"),
    ],
)
def test_steps_that_a_model_was_not_made_for(step, to_step, message):
    with pytest.raises(MeteraxError, match=message):
        random_upsampler(NETWORKS[1]).chunks(dataclasses.replace(homes(), step=step), to_step)


def test_detail_finer_than_any_in_training_is_called_a_curve():
    with pytest.warns(MeteraxWarning, match="nothing finer than 3min"):
        random_upsampler(NETWORKS[0]).chunks(homes(), "1min")


@pytest.mark.parametrize("start", ["2024-03-18", "2024-10-14"])
def test_weeks_become_calendar_days_across_a_clock_change(start):
    first, day = pd.Timestamp(start, tz="Europe/Zurich"), pd.Timedelta("1D")
    weeks = Readings(np.float32([[[1], [3], [2], [5]]]), ("a",), first, 7 * day)
    chunks = list(fine_chunks(INTERPOLATIONS["pchip"], weeks, day, True, at_once=14))
    assert [chunk.start for chunk in chunks] == list(weeks.times[::2])
    assert_allclose(join(iter(chunks), weeks, day).load.reshape(4, 7).mean(1), [1, 3, 2, 5], 1e-5)
