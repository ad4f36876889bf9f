import dataclasses

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meterax.common import MeteraxError, MeteraxWarning, Readings
from meterax.common.layers import attend
from meterax.common.training.descent import _WEIGHT_DECAY, muon
from meterax.nilm import Disaggregator, disaggregator_settings
from meterax.nilm.labels import Levels, Stretches, draw_reading, label, stretches
from meterax.nilm.networks import _attend_few
from meterax.nilm.scoring import appliance_scores
from meterax.nilm.settings import METHODS, build_network
from meterax.nilm.task import augment, cut_window, draw_cycle, with_copies

KEYS = jax.random.split(jax.random.key(0), 200)


def homes():
    """The second has no meter on its kettle."""
    rng, time = np.random.default_rng(0), np.arange(1000)
    parts = np.stack([0.1 * (time % 50 < 20), 2.0 * (time % 170 < 4), 1.0 * (time % 300 < 30)], -1)
    kw = np.c_[parts.sum(1) + rng.uniform(0.1, 0.2, 1000), parts][None].repeat(2, 0)
    kw[1, :, 2] = kw[0, 400:420] = np.nan
    return Readings(kw, ("a", "b"), "2024-01-01", "1min", ("load", "fridge", "kettle", "oven"))


def test_the_scores_of_a_hand_worked_case():
    actual, kw = np.array([0, 0.1, 0.1, np.nan, 0, 0.1]), np.array([0.1, 0, 0.1, 9, 0.04, 0.1])
    found = appliance_scores(actual, kw, kw > 0.05, 0.05, block=2)
    # Errors of 100, -100, 0, 40 and 0 W; 2 hits, a miss and a false alarm.
    assert found == pytest.approx({"mae_w": 48, "sae_w": 10, "f1": 2 / 3})
    assert np.isnan(appliance_scores(0 * kw, 0 * kw, kw < 0, 0.05)["f1"])


def test_cycles_and_levels_come_from_the_training_readings_alone():
    readings = homes()
    data = label(readings, ["fridge", "kettle"])
    assert data.cycles.tolist() == [17 + 17, 6, 3 + 3]
    assert_allclose(data.levels[:3], [[0.015, 0.08, 0.04], [0.1, 2, 1], [0, 0, 0]], 1e-5)
    readings.kw[:, 860:] *= 7
    other = label(readings, ["fridge", "kettle"])
    jax.tree.map(assert_array_equal, (data.pool, data.levels), (other.pool, other.levels))


def test_one_labelled_day_limits_the_windows_but_not_the_pool():
    data = label(homes(), ["fridge", "kettle"], labelled_days=0.125)
    assert (data.training.stop - data.training.first).sum() == 180
    assert_array_equal(data.cycles, label(homes(), ["fridge", "kettle"]).cycles)


def test_readings_are_drawn_evenly_from_their_runs():
    spans = jax.device_put(stretches(np.array([0, 1, 0, 0, 1, 1, 1], bool)))
    drawn = jax.vmap(lambda key: draw_reading(key, spans)[0])(KEYS)
    assert_allclose(np.bincount(drawn) / len(KEYS), [0, 0.25, 0, 0, 0.25, 0.25, 0.25], atol=0.08)


def test_augmentation_leaves_the_unlabelled_load_as_it_was_but_for_distractors():
    data = jax.device_put(label(homes(), ["fridge", "kettle"]))

    def both(key):
        window = cut_window(data, 2, 64, *draw_reading(key, data.training))[0]
        return window, *augment(key, data, window, 16, disaggregator_settings(augment=0.7))

    before, after, distractors = jax.device_get(jax.jit(jax.vmap(both))(KEYS))
    rest = [window.mains - np.nansum(window.appliances, 1) for window in (before, after)]
    assert np.isfinite(before.mains).all()
    assert_allclose(rest[1] - distractors, rest[0], atol=1e-5)
    assert_array_equal(np.isnan(after.appliances), np.isnan(before.appliances))
    assert 0.55 < (after.appliances != before.appliances)[:, 0].any(1).mean() < 0.8
    assert 0.55 < distractors.any(1).mean() < 0.8


def test_each_appliance_can_have_its_own_chance():
    settings = disaggregator_settings(chances="fridge=0, oven=1")
    assert settings.own_chances == {"fridge": 0, "oven": 1}
    with pytest.raises(MeteraxError, match="NAME=CHANCE"):
        disaggregator_settings(chances="fridge")
    data = jax.device_put(label(homes(), ["fridge", "kettle"])._replace(chances=np.r_[0.0, 0, 1]))
    before = cut_window(data, 2, 64, *draw_reading(KEYS[0], data.training))[0]
    after, oven = jax.jit(jax.vmap(lambda key: augment(key, data, before, 4, settings)))(KEYS[:9])
    assert_array_equal(after.appliances, np.stack([before.appliances] * 9))
    assert np.asarray(oven).any(1).all()


@pytest.mark.parametrize("method, copies", [("kong", 20), ("rafiq", 6)])
def test_copies_move_the_appliances_and_keep_the_unlabelled_load(method, copies):
    data = label(homes().select(["a"]), ["fridge", "kettle"], labelled_days=0.125)
    more = with_copies(data, 2, method, 0)
    index = np.concatenate([np.arange(*ends) for ends in zip(*more.training[:2], strict=True)])
    rest = (more.mains - more.channels[:2].sum(0))[index].reshape(1 + copies, 180)
    assert_allclose(rest, np.stack([rest[0]] * len(rest)), atol=1e-5)
    fridge = more.channels[0, index].reshape(rest.shape)
    assert (fridge != fridge[0]).any(1).sum() == (20 if method == "kong" else 3)
    # Rafiq's pauses are the real ones, so the fridge keeps its period.
    assert np.allclose(fridge[1:, 80:130], fridge[1:, 130:]) == (method == "rafiq")


def test_without_attention_mat_conv_sees_only_nearby_readings():
    def reach(**changes):
        settings = disaggregator_settings(
            preset="quick", encoder="local", edges=False, window=48, **changes
        )
        network, mains = build_network(settings, 1, pd.Timedelta("1min")), np.ones((2, 56), "f4")
        mains[1, -8:] = 3
        both = jax.vmap(lambda x: network.init_with_output(KEYS[0], x)[0].logit[0, 0])
        return np.ptp(jax.jit(both)(mains))

    assert reach(temporal=False) == 0 < reach(feed_forward=3)


def test_a_cycle_is_scaled_in_four_modes():
    kw = jax.numpy.zeros(400).at[180:220].set(1)
    pool = Stretches(*jax.numpy.array([[180], [220], [0], [400]]))
    draw = jax.vmap(lambda key: draw_cycle(key, kw, pool, 1, 300, 5, 0.3, 0))
    drawn = np.array(jax.jit(draw)(KEYS))
    height = drawn.max(1)
    modes = 2 * (height != 1) + ~np.isclose(drawn.sum(1) / height, 40, atol=1e-3)
    assert_allclose(np.bincount(modes) / len(KEYS), 0.25, atol=0.09)
    assert_allclose(height[modes >= 2].std(), 0.3, atol=0.06)


def test_warping_keeps_the_order_of_two_stages_and_changes_their_lengths_and_powers():
    kw = jax.numpy.zeros(400).at[160:200].set(1).at[200:240].set(0.25)
    pool = Stretches(*jax.numpy.array([[160], [240], [0], [400]]))
    drawn = np.array(jax.vmap(lambda key: draw_cycle(key, kw, pool, 1, 600, 5, 0, 0.7))(KEYS))
    lengths, powers = [], []
    for cycle in drawn:
        held = cycle[1:][(np.diff(cycle) == 0) & (cycle[1:] > 0)]
        levels, counts = np.unique(held, return_counts=True)
        assert len(levels) == 2 and held[0] > held[-1]
        lengths.append(counts[0] / counts[1])
        powers.append(levels[0] / levels[1])
    assert_allclose([np.median(lengths), np.median(powers)], [1, 0.25], rtol=0.15)
    assert np.log(lengths).std() > 0.3
    assert_allclose(np.log(powers).std(), 0.3 * 0.7 * np.log(4), rtol=0.2)


def test_attention_over_a_few_appliances_is_ordinary_attention():
    inputs = jax.random.normal(KEYS[0], (3, 5, 2, 4, 6))
    assert_allclose(_attend_few(*inputs), attend(*inputs), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_network_estimates_the_middle_of_its_window(method):
    network = build_network(disaggregator_settings(method, "quick"), 3, pd.Timedelta("12s"))
    made, _ = jax.eval_shape(network.init_with_output, KEYS[0], np.zeros(network.length))
    assert network.length == 96 and made.power.shape == made.logit.shape == (64, 3)


@pytest.fixture(scope="module")
def model():
    step = pd.Timedelta("1min")
    network = build_network(disaggregator_settings(preset="quick", patch=2), 2, step)
    params = jax.jit(network.init)(KEYS[0], np.zeros(network.length, np.float32))["params"]
    levels = Levels(*np.array([[0.01, 0.01], [0.1, 0.1], [0, 0], [0.5, 0.5]]))
    return Disaggregator(network, params, ("x", "y"), levels, np.zeros(2), step, False)


def test_chunked_disaggregation_equals_that_of_the_whole_series(model):
    whole, pieces = model.disaggregate(homes()), list(model.frames(homes(), size=50))
    assert len(whole) == 2 * 1980 and max(map(len, pieces)) <= 2 * 50 and whole.kw.std() > 0
    pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), whole, atol=1e-6)


def test_no_window_spans_a_gap(model):
    readings = homes().select(["a"])
    after = model.disaggregate(readings.between(420, 1000))
    assert_allclose(model.disaggregate(readings).kw[800:], after.kw, atol=1e-6)


def test_mains_at_another_step_get_a_clear_message(model):
    with pytest.raises(
        MeteraxError, match=r"1min apart, but these are 5min apart.*readings, '5min"
    ):
        model.disaggregate(dataclasses.replace(homes(), step="5min"))
    with pytest.warns(MeteraxWarning, match="from 30s to the model's 1min"):
        assert model.conform(dataclasses.replace(homes(), step="30s")).length == 500


def test_an_appliance_that_never_runs_is_named():
    readings = homes()
    readings.kw[..., 3] = 0.002
    with pytest.warns(MeteraxWarning, match=r"oven \(never above 15 W\)"):
        label(readings, ["fridge", "oven"])
    with pytest.raises(MeteraxError, match="No appliance ever runs"):
        label(readings, ["oven"])


def test_an_appliance_that_the_labelled_days_lack_is_never_on():
    with pytest.warns(MeteraxWarning, match="labelled days has no meter on kettle"):
        readings = homes()
        readings.kw[0, :, [1, 3]] = np.nan
        data = label(readings, ["fridge", "kettle", "oven"], labelled_days=0.125)
    assert (data.levels.share > 0).tolist() == [True, False, True]


def test_only_mains_without_generation_limit_an_estimate(model):
    eager = dataclasses.replace(model, odds=np.full(2, 50.0))
    low = dataclasses.replace(homes(), kw=np.full((2, 100, 4), 0.001))
    low.kw[1, 0] = -1
    made = eager.disaggregate(low).groupby("meter").kw.median()
    assert made["a"] == pytest.approx(0.001) and made["b"] > 0.02


def test_muon_agrees_with_that_of_optax():
    def layers(key):
        wide, tall, twin = jax.random.normal(key, (3, 4, 9))
        kernels = {"a": wide, "b": tall.T, "c": twin}
        return {name: {"kernel": kernel, "bias": kernel[0]} for name, kernel in kernels.items()}

    def first_update(optimizer):
        params, grads = map(layers, KEYS[:2])
        return optimizer.update(grads, optimizer.init(params), params)[0]

    optimizers = muon(0.1), optax.contrib.muon(0.1, weight_decay=_WEIGHT_DECAY)
    ours, theirs = jax.jit(lambda: [first_update(optimizer) for optimizer in optimizers])()
    decay = 0.1 * _WEIGHT_DECAY * layers(KEYS[0])["b"]["kernel"]
    singular = np.linalg.svd(ours["b"]["kernel"] + decay, compute_uv=False)
    assert ((singular > 0.06) & (singular < 0.125)).all()
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-4), ours, theirs)
