import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from meterax import federated
from meterax.federated import Federation, LocalTraining, Network, Pair, stack_clients
from meterax.federated.algorithms.asynchronous import contribution_weights, mix_in_order
from meterax.federated.rounds import Arrivals

pytestmark = pytest.mark.four_devices

EVERYONE = Federation(7)
GROUPS = np.array([0, 1, 0, 1, 1, 0, 1])
UNRELIABLE = Federation(4, Network(dropout=0.1, message_loss=0.1, delay=0.3, max_delay=2))
ALGORITHMS = {
    "fedavg": lambda local: federated.fedavg(local, UNRELIABLE),
    "fedsgd": lambda local: federated.fedsgd(local, UNRELIABLE, 0.1),
    "fedprox": lambda local: federated.fedprox(local, UNRELIABLE, 0.5),
    "fedadam": lambda local: federated.fedadam(local, UNRELIABLE, 0.02, tau=0.03),
    "fedyogi": lambda local: federated.fedyogi(local, UNRELIABLE, 0.03),
    "fedadagrad": lambda local: federated.fedadagrad(local, UNRELIABLE, 0.3),
    "fedasync": lambda local: federated.fedasync(local, UNRELIABLE),
    "fednorm": lambda local: federated.fednorm(local, UNRELIABLE),
    "fedbuff": lambda local: federated.fedbuff(local, UNRELIABLE, 3),
    "scaffold": lambda local: federated.scaffold(local, Federation(4, Network(dropout=0.1))),
    "ditto": lambda local: federated.ditto(local, UNRELIABLE),
    "afl": lambda local: federated.afl(local, UNRELIABLE, 7),
    "hierarchical": lambda local: federated.hierarchical(local, UNRELIABLE, GROUPS),
    "clustered": lambda local: federated.clustered(local, UNRELIABLE, GROUPS),
    "centralized": lambda local: federated.averaged(federated.centralized(local, UNRELIABLE)),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_finds_the_optimum_on_an_unreliable_network(exact_problem, name):
    models, _ = exact_problem.run(ALGORITHMS[name](exact_problem.local(0.05)), 600)
    assert np.abs(models - exact_problem.truth).max() < 0.01


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_round_lowers_for_cuda_and_tpu(problem, name):
    algorithm = ALGORITHMS[name](problem.local())
    state = algorithm.init(problem.start, problem.clients)
    lower = jax.export.export(jax.jit(algorithm.step), platforms=("cuda", "tpu"))
    assert lower(jax.random.key(0), state, problem.clients).platforms == ("cuda", "tpu")


def test_fedprox_without_a_pull_and_fedbuff_without_delay_are_fedavg(problem):
    local, some = problem.local(), Federation(4)
    expected, _ = problem.run(federated.fedavg(local, some), 5)
    assert_allclose(problem.run(federated.fedprox(local, some, 0.0), 5)[0], expected, rtol=1e-5)
    assert_allclose(problem.run(federated.fedbuff(local, some), 5)[0], expected, rtol=1e-5)


def test_fedprox_pulls_the_second_step_back(problem):
    firsts = [problem.trained(problem.start, client, steps=1) for client in range(7)]
    seconds = [w - 0.1 * (problem.gradient(w, i) + 2.0 * w) for i, w in enumerate(firsts)]
    models, _ = problem.run(federated.fedprox(problem.local(), EVERYONE, mu=2.0), 1)
    assert_allclose(models[0], np.average(seconds, 0, problem.sizes), rtol=1e-5)


def test_fedsgd_with_every_client_is_full_batch_gradient_descent(problem):
    x, y = map(np.concatenate, zip(*problem.datasets, strict=True))
    expected = problem.start
    for _ in range(4):
        expected = expected - 0.2 * 2 * x.T @ (x @ expected - y) / len(y)
    models, _ = problem.run(federated.fedsgd(problem.local(steps=3), EVERYONE, rate=0.2), 4)
    assert_allclose(models[0], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("algorithm", "second_moment"),
    [
        (federated.fedadagrad, lambda v, d: v + d**2),
        (federated.fedyogi, lambda v, d: v - 0.01 * d**2 * np.sign(v - d**2)),
        (federated.fedadam, lambda v, d: 0.99 * v + 0.01 * d**2),
    ],
)
def test_adaptive_servers_follow_reddi(problem, algorithm, second_moment):
    weights, m, v = problem.start, 0, 0.3**2
    for _ in range(6):
        change = problem.mean_change(weights)
        m, v = 0.9 * m + 0.1 * change, second_moment(v, change)
        weights = weights + 0.5 * m / (np.sqrt(v) + 0.3)
    models, _ = problem.run(algorithm(problem.local(), EVERYONE, 0.5, tau=0.3), 6)
    assert_allclose(models[0], weights, rtol=1e-4)


def test_fednorm_weights_match_a_hand_worked_case():
    # Contributions 1 × −1, 2 × 0 and 4 × 1: mean 1, variance 14/3, largest 4.
    scaled = 4 * np.exp(-np.array([4, 1, 9]) / (2 * 14 / 3))
    arrived = jnp.array([True, True, False, True])
    found = contribution_weights(jnp.array([1.0, 2, 50, 4]), jnp.array([1.0, 2, 50, 3]), arrived)
    assert_allclose(found, np.insert(np.exp(scaled) / np.exp(scaled).sum(), 2, 0), rtol=1e-5)
    assert_allclose(found, [0.2485, 0.6672, 0, 0.0843], atol=1e-3)


def test_fednorm_takes_a_lone_arrival_whole():
    found = contribution_weights(jnp.ones(2), jnp.array([3.0, 1]), jnp.array([False, True]))
    assert found.tolist() == [0, 1]


def test_heads_mix_models_in_their_order_of_arrival():
    models, group = jnp.array([8.0, 4, 100, 2, 16]), np.array([0, 0, 0, 1, 0])
    arrived, order = jnp.array([1, 1, 0, 1, 1], bool), jnp.array([0.5, 0.1, 0.2, 0.3, 0.9])
    arrivals = Arrivals(models, arrived, None, None, group, order)
    # The first head goes from 0 to 2, 5 and 10.5; the second from 10 to 6.
    assert_allclose(mix_in_order(jnp.array([0.0, 10]), arrivals, jnp.full(5, 0.5)), [10.5, 6])


def test_the_global_node_averages_the_heads_every_few_rounds(problem):
    algorithm = federated.hierarchical(problem.local(), EVERYONE, np.arange(7), 0.5, sync_every=2)
    heads = [problem.start] * 7
    for _ in range(2):
        heads = [(head + problem.trained(head, i)) / 2 for i, head in enumerate(heads)]
    assert_allclose(problem.run(algorithm, 1)[0][0], problem.start)
    assert_allclose(problem.run(algorithm, 3)[0][0], np.mean(heads, 0), rtol=1e-5)


def test_clusters_do_not_learn_from_each_other(problem):
    models, _ = problem.run(federated.clustered(problem.local(), EVERYONE, GROUPS), 1)
    expected = [problem.mean_change(problem.start, np.flatnonzero(g == GROUPS)) for g in (0, 1)]
    assert_allclose(models, expected, rtol=1e-5)


def test_individual_models_are_each_clients_own(problem):
    models, counts = problem.run(federated.individual(problem.local()), 3)
    expected = [problem.trained(problem.start, client, steps=6) for client in range(7)]
    assert_allclose(models, expected, rtol=1e-4)
    assert counts["messages"] == 0


def test_mutual_learning_shares_only_the_memes_encoder():
    def loss(pair, target, key):
        return sum((leaf - target) ** 2 for leaf in jax.tree.leaves(pair)) / 2

    local = LocalTraining(loss, lambda key, data, size: data[0], optax.sgd(0.5))
    clients = stack_clients([np.full(1, 4.0, np.float32), np.full(3, 8.0, np.float32)])
    algorithm, zeros = federated.mutual(local, Federation(2)), {"encoder": 0.0, "head": 0.0}
    state = algorithm.init(Pair(zeros, zeros), clients)
    for _ in range(2):
        state, _ = jax.jit(algorithm.step)(jax.random.key(0), state, clients)
    # The encoder goes halfway to the weighted mean 7 in each round; the rest, to its own target.
    assert state.shared == pytest.approx(5.25)
    assert_allclose(state.links.client_states[0].meme["head"], [3, 6])
    assert_allclose(algorithm.models(state)["encoder"], [3, 6])


def optimum_of_equal_clients(problem):
    gram = sum(x.T @ x / len(y) for x, y in problem.datasets)
    return np.linalg.solve(gram, sum(x.T @ y / len(y) for x, y in problem.datasets))


def test_scaffold_finds_the_optimum_that_local_drift_hides_from_fedavg(problem):
    local, optimum = problem.local(0.02, steps=20), optimum_of_equal_clients(problem)
    assert_allclose(
        problem.run(federated.scaffold(local, Federation(4)), 300)[0][0], optimum, atol=1e-4
    )
    drifted = problem.start
    for _ in range(100):
        drifted = np.mean([problem.trained(drifted, i, 0.02, 20) for i in range(7)], 0)
    assert np.abs(drifted - optimum).max() > 0.01


def test_dittos_personal_models_minimise_their_loss_with_the_pull(problem):
    x, y = map(np.concatenate, zip(*problem.datasets, strict=True))
    shared = np.linalg.lstsq(x, y)[0]
    expected = [
        np.linalg.solve(2 * x.T @ x / len(y) + 3 * np.eye(3), 2 * x.T @ y / len(y) + 3 * shared)
        for x, y in problem.datasets
    ]
    assert_allclose(
        problem.run(federated.ditto(problem.local(0.05, 1), EVERYONE, 3.0), 400)[0],
        expected,
        atol=1e-4,
    )
