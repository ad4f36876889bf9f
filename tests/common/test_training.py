import functools
import runpy
from pathlib import Path
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.stats import kstest

from meterax.common.errors import MeteraxError
from meterax.common.layers import LSTM
from meterax.common.parallel import Clients
from meterax.common.store import checkpoints, folders
from meterax.common.store.atomic import atomic
from meterax.common.training import Monitor, train
from meterax.common.training.descent import Pooled, quick_uniform, shared_gradient
from meterax.common.training.fitting import fit
from meterax.federated import Federated, Federation, fedadagrad, fedadam, fedavg, fedprox

pytestmark = pytest.mark.four_devices

KEY = jax.random.key(0)


class Info(NamedTuple):
    size: jax.Array


def walk(key, position, data):
    size = jax.random.uniform(key)
    return position + size, Info(size)


def test_the_result_does_not_depend_on_how_steps_are_grouped():
    ends = [train(walk, 0.0, None, KEY, 12, every) for every in (1, 5)]
    assert ends[0].state == ends[1].state
    assert sum(record["size"] for record in ends[1].history) == pytest.approx(ends[1].state)


def test_each_model_is_kept_at_its_own_best():
    def count(key, state, data):
        return state + 1, Info(state)

    def validate(state, data):
        return jnp.full(3, state), jnp.abs(state - jnp.array([2, 5, np.nan]))

    assert train(count, 0.0, None, KEY, 8, 1, validate).best.tolist() == [2, 5, 8]


def test_an_interrupted_training_goes_on_to_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setattr("meterax.common.training.loop._CHECKPOINT_SECONDS", 0)
    seen = []

    def progress(done, total):
        seen.append(done)
        if seen == [2, 4, 6]:
            raise KeyboardInterrupt

    def run(monitor=None):
        return train(walk, 0.0, None, KEY, 8, 2, lambda s, _: (s[None], s[None]), monitor)

    with pytest.raises(KeyboardInterrupt):
        run(Monitor(tmp_path, progress))
    assert run(Monitor(tmp_path, progress)) == run()
    assert seen == [2, 4, 6, 6, 8]


def test_the_log_gets_each_record_as_it_is_made_and_cannot_change_it(tmp_path):
    seen = []

    def log(record):
        seen.append(dict(record))
        record.clear()

    monitor = Monitor(tmp_path, lambda done, total: seen.append(done), log)
    history = train(walk, 0.0, None, KEY, 4, 2, monitor=monitor).history
    assert seen == [history[0], 2, history[1], 4]
    assert history == train(walk, 0.0, None, KEY, 4, 2).history


def test_the_logs_steps_count_on_through_stages():
    seen = []
    train(walk, 0.0, None, KEY, 4, 2, monitor=Monitor(log=seen.append).stage("late", 10, 22, 3))
    assert [record["step"] for record in seen] == [16, 22]


def test_a_checkpoint_finds_its_arrays_by_name(tmp_path):
    class Before(NamedTuple):
        a: float
        b: float

    class After(NamedTuple):
        b: float
        a: float

    checkpoints.save(tmp_path, Before(a=1.0, b=2.0), "notes")
    assert checkpoints.restore(tmp_path, After(0.0, 0.0)) == (After(b=2.0, a=1.0), "notes")
    with pytest.raises(MeteraxError, match="of another model"):
        checkpoints.restore(tmp_path, {"a": 0.0, "c": 0.0})


def test_a_checkpoint_of_numbered_arrays_must_have_as_many_as_the_state(tmp_path):
    folders.save(tmp_path / "0", "checkpoint", None, {str(i): i for i in range(12)})
    assert checkpoints.restore(tmp_path, [0] * 12)[0] == list(range(12))
    for count in (11, 13):
        with pytest.raises(MeteraxError, match="of another model"):
            checkpoints.restore(tmp_path, [0] * count)


def test_a_checkpoint_replaces_the_one_before_and_no_other_folder(tmp_path):
    (tmp_path / "2024").mkdir()
    for number in range(2):
        checkpoints.save(tmp_path, 0.0, number)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["2024", "2026"]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (target := tmp_path / "file").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(target) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_quick_draws_are_uniform_and_unrelated():
    draws = np.asarray(jax.vmap(lambda key: quick_uniform(key, (40,)))(jax.random.split(KEY, 5000)))
    assert kstest(draws.ravel(), "uniform").pvalue > 0.01
    assert np.abs(np.corrcoef(draws.T) - np.eye(40)).max() < 0.06


def test_the_lstm_equals_flaxs():
    inputs, ours = jax.random.normal(KEY, (5, 2)), LSTM(2, 3)
    params = ours.init(KEY, inputs)
    kernel, theirs = params["params"]["kernel"], {}
    for gate, columns in zip("ifgo", np.split(kernel, 4, axis=1), strict=True):
        theirs[f"i{gate}"] = {"kernel": columns[:2]}
        theirs[f"h{gate}"] = {"kernel": columns[2:], "bias": jnp.full(3, float(gate == "f"))}
    carry = jnp.zeros(3), jnp.zeros(3)
    for x in inputs:
        carry, _ = nn.LSTMCell(3).apply({"params": theirs}, carry, x)
    assert_allclose(ours.apply(params, inputs), carry, atol=1e-6)


def test_patience_stops_training_and_keeps_the_best_model():
    def step(key, state, data):
        return state + 1, Info(state)

    def validate(state, data):
        return state[None], abs(state - 3.0)[None]

    trained = train(step, 0, None, jax.random.key(0), 100, 1, validate, patience=2)
    assert (trained.state, trained.best[0]) == (5, 3)


def test_a_gradient_shared_between_devices_is_that_of_the_whole_batch():
    def loss(params, key, data):
        return (params - data * jax.random.normal(key)) ** 2

    keys = jax.random.split(jax.random.key(0), 12)
    shared = jax.jit(shared_gradient, static_argnums=0)(loss, 1.0, keys, 2.0)
    errors = 1 - 2 * jax.vmap(jax.random.normal)(keys)
    assert_allclose(shared, [(errors**2).mean(), 2 * errors.mean()], 1e-5)


Mean = runpy.run_path(str(Path(__file__).with_name("tasks.py")))["Mean"]
CLIENTS = Clients(np.float32([0, 10]), np.array([3, 1]))


def test_pooled_descent_weighs_clients_by_size_and_validation_keeps_the_best():
    trainer, held_out = (
        Pooled(optax.sgd(0.005), draws=64),
        Clients(np.float32([1, np.nan]), np.ones(2)),
    )
    fitted = fit(Mean(), trainer, CLIENTS, KEY, 600, held_out=held_out, every=5)
    assert_allclose([fitted.state.params, fitted.params], [2.5, 1], atol=0.1)


def test_a_checkpoint_knows_even_the_rate_inside_an_optimiser(tmp_path):
    def run(rate):
        return fit(Mean(), Pooled(optax.sgd(rate)), CLIENTS, KEY, 2, monitor=Monitor(tmp_path))

    assert run(0.1).params == run(0.1).params
    with pytest.raises(MeteraxError, match=r"trainer\.optimizer"):
        run(0.2)


def test_a_checkpoint_that_names_the_earlier_class_of_federation_goes_on(tmp_path):
    def run():
        trainer = Federated(fedavg, Federation(2), optax.sgd(0.1))
        return fit(Mean(), trainer, CLIENTS, KEY, 2, monitor=Monitor(tmp_path)).params

    first, record = run(), tmp_path / "problem.json"
    before, after = record.read_text().split('"Federation"')
    record.write_text(f'{before}"MeteredFederation"{after}')
    assert run() == first


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (fedavg, fedprox),
        (functools.partial(fedadam, rate=0.1), functools.partial(fedadagrad, rate=0.1)),
        (lambda *given: fedadam(*given, 0.1), lambda *given: fedadagrad(*given, 0.1)),
        (lambda *given: fedadam(*given, 0.1), lambda *given: fedadam(*given, 0.2)),
    ],
)
def test_the_checkpoint_of_another_algorithm_is_refused(tmp_path, first, second):
    def with_fit(algorithm):
        trainer = Federated(algorithm, Federation(2), optax.sgd(0.1))
        return fit(Mean(), trainer, CLIENTS, KEY, 2, monitor=Monitor(tmp_path / "fit")).params

    def with_train(algorithm):
        built = Federated(algorithm, Federation(2), optax.sgd(0.1)).build(Mean())
        state, monitor = built.init(Mean().init(KEY), CLIENTS), Monitor(tmp_path / "train")
        return train(built.step, state, CLIENTS, KEY, 2, monitor=monitor).state.params

    for run in (with_fit, with_train):
        assert run(first) == run(first)
        with pytest.raises(MeteraxError, match="of another training"):
            run(second)
