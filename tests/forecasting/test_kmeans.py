import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cluster import KMeans as Lloyd

from meterax.common import MeteraxError
from meterax.federated import Clients, Federation
from meterax.forecasting.clusters import (
    KMeans,
    Profiles,
    cluster,
    find_centroids,
    remove_outliers,
    weekday_profiles,
)


def as_clients(values, used):
    return Clients(Profiles(jnp.float32(values * used[..., None]), jnp.array(used)), used.sum(1))


@pytest.mark.parametrize("iterations", [1, 4])
def test_with_every_client_it_equals_lloyds_steps(iterations):
    rng = np.random.default_rng(0)
    values, used = rng.random((8, 15, 6)), rng.random((8, 15)) < 0.8
    start = values[used][:3]
    settings = KMeans(3, iterations=iterations, tolerance=0.0)
    found = find_centroids(
        jax.random.key(0), jnp.float32(start), as_clients(values, used), settings, Federation(8)
    )
    expected = Lloyd(3, init=start, n_init=1, max_iter=iterations, tol=0).fit(values[used])
    assert_allclose(found.centroids, expected.cluster_centers_, atol=1e-5)


def test_the_rate_shortens_a_step_and_an_empty_cluster_stays():
    clients = as_clients(np.full((2, 1, 1), 2.0), np.ones((2, 1), bool))
    settings, start = KMeans(2, rate=0.5, iterations=1), jnp.array([[0.0], [50.0]])
    found = find_centroids(jax.random.key(0), start, clients, settings, Federation(2))
    assert found.centroids.tolist() == [[1], [50]]


def test_homes_are_grouped_by_habit_in_spite_of_odd_days():
    kinds = np.arange(10) % 2
    values = np.eye(4)[kinds][:, None] + np.random.default_rng(0).normal(0, 0.02, (10, 10, 4))
    values[:, 0, 3] += 0.9
    clients = as_clients(values, np.ones((10, 10), bool))
    found = cluster(jax.random.key(0), clients, KMeans(2), Federation(10))
    assert_allclose(found.clusters.centroids[found.groups], np.eye(4)[kinds], atol=0.02)
    assert found.wcss < 4 * 0.02**2
    with pytest.raises(MeteraxError, match="10 homes cannot form 11 clusters"):
        cluster(jax.random.key(0), clients, KMeans(11), Federation(10))


def test_outliers_are_the_days_beyond_the_percentile():
    profiles = Profiles(jnp.array([[1.0], [9], [2], [3], [4], [0]]), jnp.arange(6) < 5)
    assert remove_outliers(profiles, jnp.zeros((1, 1)), 80).used.tolist() == [1, 0, 1, 1, 1, 0]


def test_profiles_are_complete_weekdays_scaled_by_the_past():
    load = np.arange(20, dtype=np.float32)[None]
    load[0, 8] = np.nan
    friday = 4 * 2
    profiles = weekday_profiles(load, stop=12, per_day=2, first_slot=friday)
    assert profiles.used[0].tolist() == [1, 0, 0, 1, 0, 1]
    assert_allclose(profiles.values[0, 5], [10 / 11, 1])
