import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from meterax import federated
from meterax.common import MeteraxError
from meterax.federated import Aggregator, Federation, Network, Privacy, chain, median

FIRST_TWO = Aggregator(lambda key, x, state: (x[:2], state), lambda sent, like: jnp.append(sent, 0))
HALF = Aggregator(
    lambda key, x, state: (x.astype("float16"), state), lambda x, like: 1 * x.astype(like.dtype)
)


def changes(problem):
    return np.array([problem.trained(problem.start, client) for client in range(7)])


def test_an_aggregator_goes_with_any_server_optimiser_and_a_proximal_term(problem):
    federation = Federation(7).with_aggregator(median())
    algorithm = federated.fedavg(
        federated.proximal(problem.local(), 0.0), federation, optax.sgd(0.5)
    )
    assert_allclose(problem.run(algorithm, 1)[0][0], np.median(changes(problem), 0) / 2, rtol=1e-5)


def test_a_chain_encodes_in_order_and_its_message_is_what_is_counted(problem):
    federation = Federation(7).with_aggregator(chain(FIRST_TWO, HALF, median()))
    models, counts = problem.run(federated.fedavg(problem.local(), federation), 1)
    assert_allclose(models[0], np.median(changes(problem).astype("float16"), 0) * [1, 1, 0])
    assert (counts["bytes_down"], counts["bytes_up"]) == (7 * 3 * 4, 7 * 2 * 2)


def test_a_client_keeps_its_aggregators_state_on_an_unreliable_network(problem):
    counting = Aggregator(lambda key, x, sent: (x, sent + 1), init=lambda like: jnp.array(0))
    federation = Federation(4, Network(0.2, 0.2, 0.3)).with_aggregator(counting)
    algorithm, uploads = federated.fedavg(problem.local(), federation), 0
    state, step = algorithm.init(problem.start, problem.clients), jax.jit(algorithm.step)
    for number in range(10):
        state, info = step(jax.random.key(number), state, problem.clients)
        uploads += info.bytes_up.item() // 12
    assert 10 < state.links.encoder_states.sum() == uploads < 40


def test_privacy_clips_after_whatever_an_aggregator_does(problem):
    louder = Aggregator(decode=lambda message, like: 1000 * message)
    federation = Federation(7, privacy=Privacy(0.5, 0.0)).with_aggregator(louder)
    units = changes(problem) / np.linalg.norm(changes(problem), axis=1, keepdims=True)
    assert_allclose(
        problem.run(federated.fedavg(problem.local(), federation), 1)[0][0],
        0.5 * units.mean(0),
        1e-5,
    )


def test_what_does_not_go_together_is_refused(problem):
    with pytest.raises(MeteraxError, match="ε would not hold"):
        Federation(3, privacy=Privacy(1.0, 1.0)).with_aggregator(median())
    with pytest.raises(MeteraxError, match="takes no aggregator"):
        federated.fedasync(problem.local(), Federation(3).with_aggregator(HALF))
    with pytest.raises(MeteraxError, match="Only one"):
        chain(median(), median())
