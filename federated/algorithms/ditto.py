"""Ditto (Li et al. 2021): FedAvg, and beside it a personal model that is pulled to the global one.

A client keeps its personal model as an offset from the global one. The optimum is the paper's, but
a client that is seldom chosen does not fall behind, and one that never is has the global model.
"""

from typing import NamedTuple

import jax
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, as_models
from meterax.common.training.task import Algorithm
from meterax.common.types import Params, PyTree
from meterax.federated.algorithms.fedavg import proximal
from meterax.federated.clients import LocalTraining
from meterax.federated.faults import honest
from meterax.federated.federation import Federation
from meterax.federated.protocol import AggregatedRound, Client, ClientUpdate, RoundState
from meterax.federated.traffic import RoundInfo
from meterax.federated.trainer import Setup, register_algorithm


class DittoState(NamedTuple):
    params: Params
    links: RoundState


def ditto(local: LocalTraining, federation: Federation, pull: float = 1.0) -> Algorithm:
    """The models are the personal ones, in the clients' order. `pull` is λ in λ/2 ‖v − w‖²."""
    if federation.privacy:
        raise MeteraxError(
            "Personal models learn from their clients' data, so they cannot be private."
        )
    pulled = proximal(local, pull)

    def work(params: Params, client: Client) -> ClientUpdate:
        update = local.update(params, client.data, client.size, client.key)
        personal, key = optax.tree.add(params, client.state), jax.random.fold_in(client.key, 1)
        own, _ = pulled.resume(
            personal, pulled.optimizer.init(params), honest(client.data), client.size, key
        )
        return ClientUpdate(*update, optax.tree.add(client.state, own.delta))

    protocol = AggregatedRound(work, federation)

    def init(params: Params, clients: Clients) -> DittoState:
        offsets = as_models(optax.tree.zeros_like(params), len(clients.sizes))
        return DittoState(params, protocol.init(params, clients, offsets))

    def step(key: jax.Array, state: DittoState, clients: Clients) -> tuple[PyTree, RoundInfo]:
        links, change, info = protocol.aggregate(key, state.links, state.params, clients)
        return DittoState(optax.tree.add(state.params, change), links), info

    def models(state: DittoState) -> Params:
        return jax.vmap(optax.tree.add, (None, 0))(state.params, state.links.client_states)

    return Algorithm(init, step, models)


# An average over rounds would touch every client's model in each.
@register_algorithm("ditto", aggregates=True, models="client", defaults={"averaging": 0.0})
def _ditto(setup: Setup) -> Algorithm:
    return ditto(setup.local, setup.federation, setup.settings.ditto_pull)
