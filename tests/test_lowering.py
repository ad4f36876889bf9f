import jax
import numpy as np
import optax
import pytest

from meterax import forecasting, nilm, synthetic
from meterax.common import Readings
from meterax.common.training.supervised import State
from meterax.forecasting.dayahead import fitting as dayahead
from meterax.nilm import fitting as disaggregation
from meterax.synthetic.rgan import fitting as rgan

KEY, SGD = jax.random.key(0), optax.sgd(0.1)
HOME = Readings(
    np.random.default_rng(0).random((1, 200, 2)), ("a",), "2024-01-01", "6h", ("load", "oven")
)


def of_dayahead():
    task, spans = dayahead.prepare(HOME, None, forecasting.dayahead_settings(preset="quick"))
    params, held = jax.eval_shape(task.initial_params, KEY), spans.held_out(None)
    data = dayahead.Data(spans.series, spans.windows(~held), spans.checks(held), held)
    return dayahead.training_step(task, SGD), State(params, SGD.init(params)), data


def of_online():
    stream = forecasting.Stream(4, settings=forecasting.online_settings(preset="quick"))
    return stream.step, jax.eval_shape(stream.init, KEY), 1.0


def of_nilm():
    settings = nilm.disaggregator_settings(preset="quick", patch=2)
    network = disaggregation.build_network(settings, 1, HOME.step)
    params = jax.eval_shape(network.init, KEY, np.zeros(network.length))["params"]
    step = disaggregation.training_step(network, settings, SGD)
    return step, State(params, SGD.init(params)), disaggregation.label(HOME, ["oven"])


def of_rgan():
    game, _, windows, _ = rgan.prepare(HOME, synthetic.generator_settings(preset="quick"))
    return game.step, jax.eval_shape(game.init, KEY), windows


@pytest.mark.parametrize("parts", [of_dayahead, of_online, of_nilm, of_rgan])
def test_a_training_step_lowers_for_cuda_and_tpu(parts):
    step, state, data = parts()
    lower = jax.export.export(jax.jit(step), platforms=("cuda", "tpu"))
    assert lower(KEY, state, data).platforms == ("cuda", "tpu")
