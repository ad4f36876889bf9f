import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from meterax import federated
from meterax.common import MeteraxError
from meterax.common.parallel import ABSENT
from meterax.federated import Clients, Federation, Network
from meterax.federated.rounds import ClientUpdate, Round

ALWAYS_LATE = Network(delay=1.0)


def test_a_late_client_trains_from_the_model_it_was_sent_and_is_not_chosen_meanwhile():
    def echo(sent, client):
        return ClientUpdate(jnp.stack([sent, client.data]), jnp.zeros(()), jnp.array(True))

    clients = Clients(jnp.arange(9), jnp.ones(9, int))
    federation = Federation(6, Network(delay=0.6, max_delay=3))
    exchange = Round(echo, federation, np.arange(9) % 2)
    mail, collect, seen = (
        exchange.init(jnp.zeros(2, int), clients),
        jax.jit(exchange.collect),
        set(),
    )
    for now in range(40):
        mail, arrivals, _ = jax.device_get(
            collect(jax.random.key(now), mail, jnp.full(2, now), clients)
        )
        sent_at, senders = arrivals.messages[arrivals.arrived].T
        assert (now - sent_at == arrivals.staleness[arrivals.arrived]).all()
        assert (senders % 2 == arrivals.group[arrivals.arrived]).all()
        busy = [*senders, *mail.pending.client[mail.pending.client != ABSENT]]
        assert len(busy) == len(set(busy)) == 6
        seen |= set(now - sent_at)
    assert seen == {0, 1, 2, 3}


def test_counts_follow_the_chances(problem):
    federation = Federation(7, Network(dropout=0.2, message_loss=0.25))
    _, counts = problem.run(federated.fedavg(problem.local(), federation), 1000)
    assert counts["updates"] + counts["lost"] == 7000
    assert counts["updates"] / 7000 == pytest.approx(0.8 * 0.75, abs=0.02)
    assert counts["messages"] / 7000 == pytest.approx(1.8, abs=0.02)


def test_a_round_in_which_everything_is_lost_changes_nothing(problem):
    federation = Federation(7, Network(message_loss=1.0))
    for build in (federated.fedavg, federated.fednorm, federated.fedasync):
        assert (problem.run(build(problem.local(), federation), 2)[0] == 0).all()


def test_stale_answers_weigh_less(problem):
    alone, local = jax.tree.map(lambda a: a[:1], problem.clients), problem.local()
    trained, late = problem.trained(problem.start, 0), Federation(1, ALWAYS_LATE)
    models, _ = problem.run(federated.fedasync(local, late, 0.6, staleness_decay=1.0), 2, alone)
    assert_allclose(models[0], 0.3 * trained, rtol=1e-5)
    models, _ = problem.run(federated.fedbuff(local, late, staleness_decay=2.0), 2, alone)
    assert_allclose(models[0], trained / 4, rtol=1e-5)


def test_fedbuff_steps_once_for_each_full_buffer(problem):
    twins = jax.tree.map(lambda leaf: leaf[:1].repeat(5, 0), problem.clients)
    algorithm = federated.fedbuff(problem.local(), Federation(5), buffer_size=2)
    first = problem.trained(problem.start, 0)
    second = problem.trained(2 * first, 0) - 2 * first
    # Five changes fill it twice. The fifth then shares a buffer with one of the next round's.
    expected = 2 * first + (first + second) / 2 + 2 * second
    assert_allclose(problem.run(algorithm, 2, twins)[0][0], expected, rtol=1e-5)


def test_memory_follows_the_clients_in_flight(problem):
    algorithm = federated.fedasync(problem.local(), Federation(3, ALWAYS_LATE))
    crowd = jax.tree.map(lambda leaf: leaf.repeat(100, 0), problem.clients)
    state = jax.eval_shape(algorithm.init, problem.start, crowd)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 3 * problem.start.size


def test_a_chance_lies_between_0_and_1():
    with pytest.raises(MeteraxError, match="message_loss is a chance"):
        Network(message_loss=20)
