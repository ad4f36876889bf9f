"""Hierarchical asynchronous federated learning (He, 3.4.2), with AFL and FedAsync.

A cluster head mixes each model into its own as it arrives. Every few rounds the global node
averages the heads and sends the mean back. Clusters without members are left out of that mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, as_models, take, weighted_sum
from meterax.common.settings import is_traced
from meterax.common.training.task import Algorithm
from meterax.common.types import Params, PyTree
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation, freshness
from meterax.federated.protocol import Arrivals, Client, ClientUpdate, Round, RoundState, Work
from meterax.federated.traffic import RoundInfo, with_exchanges
from meterax.federated.trainer import Setup, register_algorithm


class HierarchyState(NamedTuple):
    params: Params
    heads: Params
    rounds: jax.Array
    links: RoundState


def hierarchical(
    local: LocalTraining,
    federation: Federation,
    groups: np.ndarray,
    mixing: float = 0.6,
    sync_every: int = 10,
) -> Algorithm:
    """One global model, trained through a head for each of the clients' `groups`.

    Args:
        local: a client's training.
        federation: its cohort is shared among the clusters in proportion to their sizes.
        groups: [clients], each one's cluster.
        mixing: β, the weight of an arriving model (eq. 3.17).
        sync_every: R, the rounds between global averages (eq. 3.18).
    """
    if not (is_traced(mixing) or 0 < mixing <= 1) or sync_every < 1:
        raise MeteraxError(
            f"mixing lies above 0 and up to 1, and sync_every is at least 1; "
            f"not {mixing} and {sync_every}."
        )
    _, groups = np.unique(groups, return_inverse=True)
    count = int(groups.max()) + 1
    protocol = Round(send_model(local), federation, groups)

    def init(params: Params, clients: Clients) -> HierarchyState:
        heads = as_models(params, count)
        return HierarchyState(params, heads, jnp.array(0), protocol.init(heads, clients))

    def step(key: jax.Array, state: HierarchyState, clients: Clients) -> tuple[PyTree, RoundInfo]:
        links, arrivals, info = protocol.collect(key, state.links, state.heads, clients)
        heads = mix_in_order(state.heads, arrivals, jnp.full(len(arrivals.arrived), mixing))
        mean = jax.tree.map(lambda leaf: leaf.mean(0), heads)
        sync = (state.rounds + 1) % sync_every == 0
        params, heads = optax.tree.where(
            sync, (mean, as_models(mean, count)), (state.params, heads)
        )
        info = with_exchanges(info, sync * count * (count > 1))
        return HierarchyState(params, heads, state.rounds + 1, links), info

    return Algorithm(init, step, lambda state: as_models(state.params))


def afl(
    local: LocalTraining, federation: Federation, clients: int, mixing: float = 0.6
) -> Algorithm:
    """One server that mixes in each of `clients` clients' models as it arrives (eq. 3.23)."""
    return hierarchical(local, federation, np.zeros(clients, int), mixing, sync_every=1)


class FedAsyncState(NamedTuple):
    params: Params
    links: RoundState


def fedasync(
    local: LocalTraining, federation: Federation, mixing: float = 0.6, staleness_decay: float = 0.5
) -> Algorithm:
    """FedAsync (Xie et al. 2019; Fekri, 7.2.3): each arriving model is mixed in, less so if stale.

    One that is τ rounds late gets the weight `mixing * (1 + τ) ** -staleness_decay`.
    """
    protocol = Round(send_model(local), federation)

    def init(params: Params, clients: Clients) -> FedAsyncState:
        return FedAsyncState(as_models(params), protocol.init(params, clients))

    def step(key: jax.Array, state: FedAsyncState, clients: Clients) -> tuple[PyTree, RoundInfo]:
        links, arrivals, info = protocol.collect(key, state.links, take(state.params, 0), clients)
        rates = mixing * freshness(arrivals.staleness, staleness_decay)
        return FedAsyncState(mix_in_order(state.params, arrivals, rates), links), info

    return Algorithm(init, step, lambda state: state.params)


def send_model(local: LocalTraining) -> Work:
    """A client that trains the model it is sent, and sends back the whole result."""

    def work(start: Params, client: Client) -> ClientUpdate:
        update = local.update(start, client.data, client.size, client.key)
        trained = optax.tree.scale(update.finite, optax.tree.add(start, update.delta))
        return ClientUpdate(trained, update.loss, update.finite)

    return work


def mix_in_order(heads: Params, arrivals: Arrivals, rates: jax.Array) -> Params:
    """`head = (1 - rate) * head + rate * model` for each arrival in turn, as one weighted sum.

    A model's weight is its rate times `1 - rate` of everything that reaches its head after it.
    """
    count = len(jax.tree.leaves(heads)[0])
    order = jnp.argsort(arrivals.order)
    member = np.arange(count)[:, None] == arrivals.group[None]
    rates = (member * (rates * arrivals.arrived)[None])[:, order]
    left = jax.lax.cumprod(jnp.pad(1 - rates, ((0, 0), (0, 1)), constant_values=1), 1, reverse=True)
    weights = jnp.zeros_like(rates).at[:, order].set(rates * left[:, 1:])
    remains = jax.vmap(optax.tree.scale)(left[:, 0], heads)
    return optax.tree.add(remains, weighted_sum(weights, arrivals.messages))


@register_algorithm("hierarchical", clusters=True)
def _hierarchical(setup: Setup) -> Algorithm:
    local, federation, settings, groups = setup
    every = min(settings.sync_every, settings.rounds)
    return hierarchical(local, federation, groups, settings.mixing, every)


register_algorithm("afl")(lambda s: afl(s.local, s.federation, len(s.groups), s.settings.mixing))
register_algorithm("fedasync")(
    lambda s: fedasync(s.local, s.federation, s.settings.mixing, s.settings.staleness_decay)
)
