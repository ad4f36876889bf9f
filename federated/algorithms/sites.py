"""Sites that each run many rounds over their own clients between exchanges with one server.

A site is He's cluster head (3.4.2). It keeps nothing from one exchange to the next, so it can miss
any of them. The simulator and a deployment both use `site_training` and `exchanging`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, as_models, some_of, take, weighted_sum
from meterax.common.training.fitting import Algorithm
from meterax.common.training.loop import repeat
from meterax.common.types import Array, Params, PyTree
from meterax.federated.algorithms.fedavg import SERVER_OPTIMIZERS, fedavg
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation, Info, with_exchanges
from meterax.federated.settings import FederatedSettings
from meterax.federated.trainer import Setup, averaged, register_algorithm

SITES = "sites"

# `gather(key, params, data, rounds)`: the sites' changes [sites, ...], their weights, and an info.
Gather = Callable[[jax.Array, Params, PyTree, Array], tuple[Params, Array, PyTree]]


class SitesState(NamedTuple):
    params: Params
    opt_state: optax.OptState
    rounds: jax.Array


def site_training(
    local: LocalTraining, federation: Federation, settings: FederatedSettings
) -> Callable[[jax.Array, Params, Clients, Array], tuple[Params, Info]]:
    """Makes `train(key, params, clients, rounds)`, which gives a site's change and its counts.

    Compression and privacy act on its clients' updates. The aggregator is left to the server.
    """
    within = dataclasses.replace(settings, aggregator="mean").make_aggregator()
    server = optax.adam(settings.server_rate, b2=0.99)
    head = fedavg(local, federation.with_aggregator(within), server)
    head = averaged(head, settings.averaging) if settings.averaging else head

    def train(key: jax.Array, params: Params, clients: Clients, rounds: Array) -> PyTree:
        state, info = repeat(head.step, head.init(params, clients), clients, key, rounds)
        return optax.tree.sub(take(head.models(state), 0), params), info

    return train


def exchanging(gather: Gather, settings: FederatedSettings) -> Algorithm:
    """Makes the server. A step is a round, and an exchange's first does the work of them all."""
    aggregator = dataclasses.replace(settings, compress="none").make_aggregator()
    optimizer = SERVER_OPTIMIZERS[settings.merge](
        settings.merge_rate or (1.0 if settings.merge == "fedavg" else 10 * settings.server_rate)
    )

    def init(params: Params, data: PyTree) -> SitesState:
        return SitesState(params, optimizer.init(params), jnp.array(0))

    def received(key: jax.Array, change: Params) -> Params:
        return aggregator.decode(aggregator.encode(key, change, aggregator.init(change))[0], change)

    def step(key: jax.Array, state: SitesState, data: PyTree) -> tuple[SitesState, PyTree]:
        length = jnp.minimum(settings.site_rounds, settings.rounds - state.rounds)
        rounds = jnp.where(state.rounds % settings.site_rounds == 0, length, 0)
        gather_key, encode_key = jax.random.split(key)
        changes, weights, info = gather(gather_key, state.params, data, rounds)
        changes = jax.vmap(received)(jax.random.split(encode_key, len(weights)), changes)
        if aggregator.combine:
            change = aggregator.combine(changes, weights)
        else:
            change = weighted_sum(weights / weights.sum(), changes)
        updates, opt_state = optimizer.update(optax.tree.scale(-1, change), state.opt_state)
        moved = optax.apply_updates(state.params, updates), opt_state
        params, opt_state = optax.tree.where((rounds > 0) & weights.any(), moved, state[:2])
        return SitesState(params, opt_state, state.rounds + 1), info

    return Algorithm(init, step, lambda state: as_models(state.params))


def site_cohort(cohort: int, sites: int, clients: int) -> int:
    """Gives a site's equal part of the cohort."""
    return min(clients, max(1, cohort // sites))


@register_algorithm(SITES, aggregates=True)
def _sites(setup: Setup) -> Algorithm:
    """Divides the clients, in their order, into sites of equal size."""
    local, federation, settings, groups = setup
    parts = np.array_split(np.arange(len(groups)), min(settings.sites, len(groups)))
    members, width = np.array([len(part) for part in parts]), len(parts[0])
    rows = np.stack([np.resize(part, width) for part in parts])
    # Each site adds the whole noise, and samples at no more than the accounted rate.
    if federation.privacy and federation.cohort < len(parts):
        raise MeteraxError("With --epsilon, give a --cohort of at least one for each of --sites.")
    cohort = site_cohort(federation.cohort, len(parts), width)
    train = site_training(local, dataclasses.replace(federation, cohort=cohort), settings)

    def gather(key: jax.Array, params: Params, clients: Clients, rounds: Array) -> PyTree:
        def site(own: tuple[jax.Array, ...]) -> tuple[Params, Info]:
            data, sizes = some_of(clients, own[1])
            return train(
                own[0], params, Clients(data, sizes * (jnp.arange(width) < own[2])), rounds
            )

        changes, infos = jax.lax.map(site, (jax.random.split(key, len(parts)), rows, members))
        info = with_exchanges(jax.tree.map(jnp.sum, infos), (rounds > 0) * len(parts))
        return changes, jnp.where(infos.updates > 0, members, 0.0), info

    return exchanging(gather, settings)
