import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meterax.common import MeteraxError, Readings
from meterax.common.data.windows import gather_window
from meterax.forecasting import CNN, FCN, Forecaster, StackedLSTM, load_forecaster, save_forecaster
from meterax.forecasting.horizons import rolling_cases
from meterax.forecasting.in_home import Transfer, history_pairs
from meterax.forecasting.networks.scales import Scale
from meterax.forecasting.task import ForecastTask
from meterax.meta import PooledLSTM, coldstart_settings, fit_coldstart, fit_pooling
from meterax.meta.coldstart.scoring import OwnData
from meterax.meta.coldstart.task import ColdStartTask, assign_roles
from meterax.meta.pooling.task import PoolData, Pools, PoolTask, WindowTable

KEY = jax.random.key(0)


def one_home(kw):
    return Readings(np.float32(kw).reshape(1, -1, 1), ("a",), "2024-01-01", "1h")


def untrained(model, **more):
    return Forecaster(model, jax.tree.map(lambda p: p[None], model.initial_params(KEY)), **more)


@pytest.mark.parametrize("summed", [False, True])
def test_a_transfer_is_gradient_descent_on_the_homes_own_pairs(summed):
    kw = np.random.default_rng(0).uniform(1, 3, 48)
    linear = untrained(FCN(24, 1, inputs=2, hidden=()), transfer=Transfer(3, 0.005, 0.0, summed))
    layer = linear.params["params"]["Dense_0"]
    weights = np.append(layer["kernel"], layer["bias"])
    scaled = (kw - kw.min()) / np.ptp(kw)
    x = np.column_stack([np.append(scaled[0], scaled[:-1]), scaled, np.ones(48)])
    for _ in range(3):
        weights -= 0.005 * 2 * (x[:-1] @ weights - scaled[1:]) @ x[:-1] / (1 if summed else 47)
    expected = max(0, kw.min() + np.ptp(kw) * x[-1] @ weights)
    assert expected > 0
    assert_allclose(linear.forecast(one_home(kw)).kw, expected, rtol=1e-4)


def test_an_episode_is_scaled_by_its_support_and_judged_on_later_days():
    task = ForecastTask(FCN(24, 1), 0)
    home = jax.tree.map(
        lambda leaf: jnp.asarray(leaf[0]), task.homes(np.float32([np.arange(240)]), 240)[0]
    )
    draw = ColdStartTask(task, coldstart_settings(), 2).in_time_order
    support, query = jax.jit(jax.vmap(draw, (0, None)))(jax.random.split(KEY, 50), home)
    assert_array_equal(support.scale.span, 47)
    last = support.scale.low + 47
    assert_array_equal(support.examples.window.future.max((1, 2)), last)
    assert_array_equal(support.examples.window.slot, support.examples.window.future[..., 0])
    assert (
        query.examples.window.future.min((1, 2), where=query.weights > 0, initial=999) > last
    ).all()
    assert (query.weights.sum((1, 2)) > 0).all()


def test_every_step_of_a_long_horizon_is_adapted():
    model, series = FCN(48, 30, hidden=()), np.float32(np.arange(96) % 5)

    @jax.jit
    def tuned():
        pairs = history_pairs(model, series, 96, 2, 0, False)
        return Transfer(1, 0.1).adapt(model, model.initial_params(KEY), pairs)

    assert (tuned()["params"]["Dense_0"]["bias"] != 0).all()


def test_homes_with_nothing_to_learn_from_are_explained():
    kw = np.float32(np.arange(24 * 30) % 7)
    with pytest.raises(MeteraxError, match="no day that is half read"):
        fit_pooling(one_home(np.where(np.arange(len(kw)) % 3, np.nan, kw)), method="local")
    daily = Readings(np.stack([kw, kw])[..., None], ("a", "b"), "2024-01-01", "1d")
    with pytest.raises(MeteraxError, match="no pair to adapt on"):
        fit_coldstart(daily)


def test_roles_are_disjoint_and_as_published():
    names = tuple(map(str, range(100)))
    roles = assign_roles(names, names, 0.6)
    assert (list(map(len, roles)), sorted(sum(roles, ()))) == ([30, 10, 60], sorted(names))
    assert assign_roles(names[::-1], names[::-1], 0.6) == roles
    assert list(map(len, assign_roles(names[:3], names[:3], 0.99))) == [1, 1, 1]
    assert assign_roles(names[:9], names[:10], 0.1).targets == ("9",)


def test_a_regression_on_its_own_data_continues_a_wave():
    readings = one_home(2 + np.sin(np.arange(120) * np.pi / 4))
    cases = rolling_cases(readings, 96, 120, 6)
    assert_allclose(OwnData("knn").backtest(readings, cases).kw, cases.actual(readings), 1e-5)


def test_windows_keep_homes_apart_and_training_from_validation():
    model = StackedLSTM(4, 2)
    load = np.float32([np.arange(12), 100 + np.arange(12)])
    load[1, 5] = np.nan
    windows = WindowTable.of(ForecastTask(model, 40), load, 8)
    spans = windows.numbers(model.lookback)
    training, validation = jax.jit(lambda: [windows.examples(model, x).window for x in spans])()
    assert_array_equal(training.future[:, 0], [2, 3, 4, 5, 6, 7, 102, 103, 104, 106, 107])
    assert_array_equal(training.past[6], [0, 0, 100, 101])
    assert_array_equal(training.future_mask[5], [True, False])
    assert_array_equal(validation.slot, [48, 49, 50, 51] * 2)


def test_the_two_parts_of_a_pool_are_disjoint_and_complete():
    numbers = np.arange(30, dtype=np.int32)
    pools = jax.device_put(Pools.of(numbers, numbers % 3, 4))
    inner, outer = (set(pools.draw(KEY, 1, 500, part).tolist()) for part in ((0, 0.8), (0.8, 1)))
    assert (len(inner), len(outer), inner | outer) == (8, 2, set(range(1, 30, 3)))


def test_each_window_goes_to_the_forecaster_of_its_pool():
    model = PooledLSTM(24, 1, units=4, patch=6, pools=2, router_units=0)
    params = model.initial_params(KEY)
    params["params"]["router"]["centroids"] = np.float32([[0] * 24, [1] * 24])
    series, scale = np.float32([0.1] * 24 + [0.9] * 24), Scale(0.0, 1.0, 1.0)
    for pool, origin in enumerate((24, 48)):
        window = gather_window(series, origin, 24, jnp.arange(1))
        own = {"params": jax.tree.map(lambda p, at=pool: p[at], params["params"]["forecasters"])}
        expected = jax.jit(model.member().apply)(own, window, scale).mean
        assert_allclose(jax.jit(model.apply)(params, window, scale).mean, expected, rtol=1e-5)


def test_a_bayesian_forecast_is_the_mean_of_thinned_networks():
    model = StackedLSTM(24, 1, patch=6, mc_dropout=0.3)
    params, scale = model.initial_params(KEY), Scale(0.0, 1.0, 1.0)
    window = gather_window(np.linspace(0, 1, 24), 24, 24, jnp.arange(1))
    masks = model.masks(jax.random.key(0), 20)
    sample = jax.vmap(lambda mask: model.apply(params, window, scale, mask, method="sample"))
    draws = jax.jit(sample)(masks)
    made = jax.jit(model.apply)(params, window, scale)
    assert_allclose([(masks == 0).mean(), masks.mean()], [0.3, 1], atol=0.06)
    assert_allclose(made.mean, draws.mean.mean(), rtol=1e-4)
    assert made.q10 < made.mean < made.q90


@pytest.mark.parametrize(
    ("model", "transfer"),
    [(CNN(24, 3, clock=True), Transfer(2, 0.1, 1.0)), (StackedLSTM(24, 3, 4, 5, homes=1), None)],
)
def test_a_saved_model_forecasts_the_same(model, transfer, tmp_path):
    readings, forecaster = one_home(np.arange(30) % 7 + 9), untrained(model, transfer=transfer)
    save_forecaster(forecaster, tmp_path / "model")
    loaded = load_forecaster(tmp_path / "model")
    assert loaded.transfer == transfer
    assert loaded.forecast(readings).equals(forecaster.forecast(readings))


@pytest.mark.parametrize(("known", "row"), [(("b", "a"), 2), (("b", "c"), 0)])
def test_a_home_is_forecast_with_its_own_identifier_or_that_of_unseen_homes(known, row):
    readings, model = one_home(np.arange(30) % 7 + 9), StackedLSTM(24, 1, 4, 12, homes=3)
    forecaster, table = untrained(model, known=known), np.float32(np.eye(3, 8))[None]
    forecaster.params["params"]["homes"] = table
    alone = {"params": forecaster.params["params"] | {"homes": table[:, [row]]}}
    expected = Forecaster(model.clone(homes=1), alone).forecast(readings)
    assert_allclose(forecaster.forecast(readings).kw, expected.kw, rtol=1e-6)


def test_a_share_of_the_training_windows_hides_its_home():
    model = StackedLSTM(4, 1, homes=3)
    windows = WindowTable.of(ForecastTask(model, 0), np.float32([np.arange(12)] * 2), 12)
    numbers = np.tile(windows.numbers(model.lookback)[0], 200)
    training = PoolTask(model, 1, anonymous=0.2)
    data = PoolData(windows, None, None, jnp.array([1, 2]))
    homes = jax.jit(training.batch)(KEY, data, numbers)[0].home
    assert_allclose(np.bincount(homes) / len(homes), [0.2, 0.4, 0.4], atol=0.02)


def test_a_home_that_comes_to_life_has_a_bounded_say_in_validation():
    model = StackedLSTM(4, 1, plain=False)
    windows = WindowTable.of(
        ForecastTask(model, 0), np.float32([[1, 1.001] * 6 + [50, 90] * 2]), 12
    )
    pools = (Pools.of(numbers, 0 * numbers, 1) for numbers in windows.numbers(model.lookback))
    judge = jax.jit(PoolTask(model, 1).evaluate)
    assert_allclose(
        judge(model.initial_params(KEY), (PoolData(windows, *pools, np.zeros(1, int)), 0), 1), 100
    )
