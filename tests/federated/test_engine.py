import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from meterax.common import MeteraxError
from meterax.common.parallel import ABSENT
from meterax.common.training import train
from meterax.federated import (
    Engine,
    Federation,
    LocalTraining,
    Network,
    fedavg,
    sample_rows,
    stack_clients,
)
from meterax.federated.federation import group_shares, sample_cohort


def sampling_local():
    def loss(weights, batch, key):
        return jnp.mean((batch[0] @ weights - batch[1]) ** 2)

    return LocalTraining(loss, sample_rows(4), optax.adam(0.1), steps=3)


def test_the_engine_equals_a_plain_loop_over_clients(problem):
    expected = problem.start
    for _ in range(3):
        expected = expected + problem.mean_change(expected)
    models, counts = problem.run(fedavg(problem.local(), Federation(7)), rounds=3)
    assert_allclose(models[0], expected, rtol=1e-5)
    assert (counts["updates"], counts["messages"]) == (21, 42)


def test_results_depend_on_neither_block_width_nor_devices(problem):
    def result(block, devices):
        engine = Engine(block, jax.devices()[:devices])
        federation = Federation(5, Network(message_loss=0.2), engine)
        return problem.run(fedavg(sampling_local(), federation), 4, engine.place(problem.clients))

    expected, counts = result(1, 1)
    for layout in [(3, 1), (1, 2), (2, 4), (100, 1)]:
        models, other_counts = result(*layout)
        assert_allclose(models, expected, rtol=1e-4)
        assert other_counts["updates"] == counts["updates"]


def test_the_client_update_runs_under_pmap(problem):
    data, sizes = jax.tree.map(lambda leaf: leaf[:4], tuple(problem.clients))
    keys = jax.random.split(jax.random.key(0), 4)
    updates = jax.pmap(problem.local().update, in_axes=(None, 0, 0, 0))(
        problem.start, data, sizes, keys
    )
    expected = [problem.trained(problem.start, client) for client in range(4)]
    assert_allclose(updates.delta, expected, rtol=1e-5)


@pytest.mark.parametrize("block", [1, 3])
def test_absent_slots_add_nothing_and_outputs_keep_their_slots(block):
    def work(shared, data, extra):
        return shared * data, data + extra

    cohort = jnp.array([3, ABSENT, 0, 2, ABSENT])
    total, outputs = Engine(block).run(work, 10.0, jnp.arange(1.0, 5), cohort, jnp.arange(5) / 10)
    assert total == 80
    assert_allclose(outputs, [4, 0, 1.2, 3.3, 0])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_client_that_is_not_finite_is_dropped_and_counted(problem, bad):
    x, y = problem.clients.data
    clients = problem.clients._replace(data=(x, np.where(np.arange(7)[:, None] == 1, bad, y)))
    models, counts = problem.run(fedavg(problem.local(), Federation(7)), 1, clients)
    assert_allclose(models[0], problem.mean_change(problem.start, [0, 2, 3, 4, 5, 6]), rtol=1e-5)
    assert (counts["updates"], counts["dropped"]) == (6, 1)
    assert np.isfinite(counts["loss"])


def test_rounds_are_compiled_once(problem, caplog):
    federation = Federation(3, Network(delay=0.5))
    algorithm, clients = fedavg(problem.local(), federation), Engine().place(problem.clients)
    state = algorithm.init(problem.start, clients)
    with jax.log_compiles():
        done = train(algorithm.step, state, clients, jax.random.key(0), steps=10, every=3)
    assert [record["step"] for record in done.history] == [3, 6, 9, 10]
    assert caplog.text.count("Compiling jit(run)") == 1


def test_many_local_steps_draw_the_same_batches_as_few(problem, monkeypatch):
    local = dataclasses.replace(sampling_local(), steps=5)
    arguments = problem.start, problem.datasets[1], 9, jax.random.key(0)
    together = local.update(*arguments).delta
    monkeypatch.setattr("meterax.federated.clients._MOST_UNROLLED", 1)
    assert_allclose(local.update(*arguments).delta, together, rtol=1e-5)


def test_batches_never_hold_padding():
    clients = stack_clients([np.ones(2), np.ones(50)])
    assert (sample_rows(200)(jax.random.key(0), clients.data[0], clients.sizes[0]) == 1).all()


def test_clients_need_arrays_of_one_length():
    with pytest.raises(MeteraxError, match="one number of examples"):
        stack_clients([(np.ones(2), np.ones(3))])


def test_cohorts_are_distinct_members_drawn_evenly_from_their_groups():
    groups = np.array([1, 0, 1, 1, 0, 1, 1, 2, 1, 0])
    shares = group_shares(groups, 5)
    assert shares.tolist() == [1, 3, 1]
    keys = jax.random.split(jax.random.key(0), 3000)
    drawn = np.asarray(jax.vmap(lambda key: sample_cohort(key, groups, shares))(keys))
    assert (groups[drawn] == [0, 1, 1, 1, 2]).all()
    assert all(len(set(cohort)) == 5 for cohort in drawn)
    assert_allclose(np.bincount(drawn.ravel()) / 3000, np.array([1 / 3, 0.5, 1])[groups], atol=0.04)


def test_cpu_devices_share_one_copy_of_the_data():
    placed = Engine().place(stack_clients([np.ones(100, np.float32)] * 3)).data
    assert len({shard.data.unsafe_buffer_pointer() for shard in placed.addressable_shards}) == 1
