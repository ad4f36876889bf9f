import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from meterax.common import MeteraxError
from meterax.federated import Engine, Privacy, Setup
from meterax.federated.settings import FederatedSettings
from meterax.federated.trainer import ALGORITHMS


def sites(problem, cohort=12, privacy=None, **changes):
    settings = FederatedSettings(server_rate=0.1, **changes)
    federation = settings.federation(cohort, Engine(), privacy)
    return ALGORITHMS["sites"].build(Setup(problem.local(), federation, settings, np.zeros(7, int)))


def test_sites_train_apart_and_are_merged_by_their_numbers_of_clients(problem):
    def alone(weights, members, rounds):
        adam = optax.adam(0.1, b2=0.99)
        state = adam.init(weights)
        for _ in range(rounds):
            step, state = adam.update(-jnp.asarray(problem.mean_change(weights, members)), state)
            weights = weights + np.asarray(step)
        return weights

    expected = problem.start
    for rounds in (3, 2):
        heads = [alone(expected, members, rounds) for members in ([0, 1, 2], [3, 4], [5, 6])]
        expected = np.average(heads, 0, [3, 2, 2])
    models, counts = problem.run(sites(problem, rounds=5, exchanges=2), 5)
    assert_allclose(models[0], expected, atol=1e-5)
    assert counts["messages"] == 2 * (5 * 9 + 2 * 3)


def test_private_sites_need_a_cohort_that_they_can_share(problem):
    with pytest.raises(MeteraxError, match="one for each"):
        sites(problem, cohort=2, privacy=Privacy(1, 1))
