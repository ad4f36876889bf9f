import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from meterax.common import Readings
from meterax.forecasting import Seq2Seq
from meterax.forecasting.appliances.forecaster import error_bands
from meterax.forecasting.appliances.task import (
    ApplianceTask,
    ApplianceWindow,
    Ranges,
    split_each_home,
    usable_origins,
)

KEY = jax.random.key(0)
NAN = np.nan


def small(**changes):
    return Seq2Seq(2, horizon=2, lookback=4, units=3, head_units=5, **changes)


def test_a_gap_holds_the_reading_before_it_and_is_not_scored():
    series = jnp.array([[NAN, NAN], [1, NAN], [NAN, NAN], [3, NAN], [4, 9], [NAN, 9]])
    example = ApplianceTask(small()).example(series, 4)
    assert example.past.T.tolist() == [[0, 1, 1, 3], [0, 0, 0, 0]]
    assert example.scored.T.tolist() == [[True, False], [False, False]]


@pytest.mark.parametrize("target", ["hard", "last", "list", "obs", "obs-1"])
def test_each_model_treats_the_others_output_as_a_constant(target):
    model = small()
    pair = tuple(map(model.initial_params, jax.random.split(KEY)))
    past, future = jax.random.uniform(KEY, (4, 2)), jnp.ones((2, 2))
    batch = ApplianceWindow(past[None], future[None], jnp.ones((1, 2, 2), bool))

    def equation_1(params, other):
        made, theirs = (model.apply({"params": p}, past) for p in (params, other))
        agreement = jnp.mean((made.target(target) - theirs.target(target)) ** 2)
        return agreement + jnp.mean((made.ahead - future) ** 2)

    found = jax.jit(jax.grad(lambda p: ApplianceTask(model).mutual_loss(target, p, batch)))(pair)
    one = jax.jit(jax.grad(equation_1))
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=1e-6), found, (one(*pair), one(*pair[::-1]))
    )


def test_split_heads_share_no_weights():
    model = small()
    params, past = model.initial_params(KEY), jnp.ones((4, 2))
    grads = jax.jit(jax.grad(lambda p: model.apply({"params": p}, past).ahead[0, 0]))(params)
    assert np.abs(grads["hidden"]["kernel"][:, 0]).max() > 0
    assert not grads["hidden"]["kernel"][:, 1].any()
    assert "decoder" not in small(decoder=False).initial_params(KEY)


def test_no_home_learns_from_a_time_at_which_another_is_tested():
    kw = np.full((2, 300, 1), NAN)
    kw[0, :100], kw[1, 100:] = 1, 1
    readings = Readings(kw, ("a", "b"), pd.Timestamp("2024-01-01"), "1min", ("kettle",))
    spans = split_each_home(readings)
    assert (spans.validation_from.tolist(), spans.test_from.tolist()) == ([75, 205], [240, 240])
    origins, counts = usable_origins(kw, spans.train_from, spans.validation_from, horizon=6)
    assert [origins[home, [0, n - 1]].tolist() for home, n in enumerate(counts)] == [
        [1, 69],
        [101, 199],
    ]


def test_an_appliance_that_never_ran_has_no_telling_scale():
    kw = np.array([[[0, 0.001, NAN], [2, 0.002, NAN], [0, 2, 1]]], np.float32)
    assert Ranges.of(kw, np.array([0]), np.array([2])).telling.tolist() == [[True, False, False]]


def test_bands_differ_for_idle_and_running_appliances():
    errors = np.concatenate([np.zeros(50), np.linspace(-1, 1, 101)]).reshape(1, -1, 1, 1)
    last = (np.arange(151) >= 50).reshape(errors.shape)
    bands = error_bands(errors, last, np.ones_like(last))
    assert_allclose(bands[0, :, :, 0, 0], [[0, 0], [-0.8, 0.8]], atol=1e-6)
