"""Federated mutual learning (Shen et al. 2020; Zhu, 2.2 and 2.3).

Each client keeps two models of one shape, and trains them side by side. Part of the meme model is
averaged over the clients. The personal model never leaves, and learns from others through the meme.
"""

from typing import NamedTuple

import jax
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, as_models
from meterax.common.training.task import Algorithm
from meterax.common.types import Params
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation
from meterax.federated.protocol import AggregatedRound, Client, ClientUpdate, RoundState
from meterax.federated.traffic import RoundInfo


class Pair(NamedTuple):
    """A client's two sets of parameters, each a dict."""

    meme: dict[str, Params]
    personal: dict[str, Params]


class MutualState(NamedTuple):
    shared: Params
    links: RoundState


def mutual(local: LocalTraining, federation: Federation, shared: str = "encoder") -> Algorithm:
    """The models are the personal ones, in the clients' order. `init` takes a `Pair`.

    Args:
        local: trains a `Pair`. Its optimiser's state stays with the client between rounds.
        federation: the cohort, network and engine.
        shared: the entry of the meme model that is averaged, weighted by the clients' examples.
    """

    def work(part: Params, client: Client) -> ClientUpdate:
        pair, opt_state = client.state
        pair = pair._replace(meme={**pair.meme, shared: part})
        update, opt_state = local.resume(pair, opt_state, client.data, client.size, client.key)
        kept = optax.tree.add(pair, update.delta), opt_state
        return ClientUpdate(update.delta.meme[shared], update.loss, update.finite, kept)

    if federation.privacy:
        raise MeteraxError(
            "Personal models learn from their clients' data, so they cannot be private."
        )
    protocol = AggregatedRound(work, federation)

    def init(pair: Pair, clients: Clients) -> MutualState:
        states = as_models((pair, local.optimizer.init(pair)), len(clients.sizes))
        return MutualState(pair.meme[shared], protocol.init(pair.meme[shared], clients, states))

    def step(key: jax.Array, state: MutualState, clients: Clients) -> tuple[MutualState, RoundInfo]:
        links, change, info = protocol.aggregate(key, state.links, state.shared, clients)
        return MutualState(optax.tree.add(state.shared, change), links), info

    return Algorithm(init, step, lambda state: state.links.client_states[0].personal)
