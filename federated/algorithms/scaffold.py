"""SCAFFOLD (Karimireddy et al. 2020): control variates take the drift out of local training.

A client's new variate is its mean gradient in the round. For plain SGD that is the paper's option
II, and it needs no knowledge of the optimiser. As in the paper, all clients weigh the same.
"""

import dataclasses
from typing import NamedTuple

import jax
import optax

from meterax.common.parallel import Clients, as_models
from meterax.common.training.task import Algorithm
from meterax.common.types import Params, PyTree
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation
from meterax.federated.protocol import AggregatedRound, Client, ClientUpdate, RoundState
from meterax.federated.traffic import RoundInfo
from meterax.federated.trainer import register_algorithm


class ScaffoldState(NamedTuple):
    params: Params
    variate: Params
    links: RoundState


def scaffold(local: LocalTraining, federation: Federation) -> Algorithm:
    """Messages are twice FedAvg's size both ways, and every client keeps one variate."""

    def correct(grads: Params, state: tuple[Params, Params], _: Params = None) -> PyTree:
        correction, mean = state
        return optax.tree.add(grads, correction), (
            correction,
            optax.tree.add_scale(mean, 1 / local.steps, grads),
        )

    optimizer = optax.chain(optax.GradientTransformation(lambda _: (), correct), local.optimizer)
    corrected = dataclasses.replace(local, optimizer=optimizer)

    def work(sent: tuple[Params, Params], client: Client) -> ClientUpdate:
        (params, variate), own = sent, client.state
        start = (
            (optax.tree.sub(variate, own), optax.tree.zeros_like(own)),
            local.optimizer.init(params),
        )
        update, ((_, mean), _) = corrected.resume(
            params, start, client.data, client.size, client.key
        )
        new = optax.tree.where(update.finite, mean, own)
        return ClientUpdate(
            (update.delta, optax.tree.sub(new, own)), update.loss, update.finite, new
        )

    protocol = AggregatedRound(work, federation, weighted=False)

    def init(params: Params, clients: Clients) -> ScaffoldState:
        zero = optax.tree.zeros_like(params)
        return ScaffoldState(
            params,
            zero,
            protocol.init((params, zero), clients, as_models(zero, len(clients.sizes))),
        )

    def step(key: jax.Array, state: ScaffoldState, clients: Clients) -> tuple[PyTree, RoundInfo]:
        links, (change, drift), info = protocol.aggregate(key, state.links, state[:2], clients)
        variate = optax.tree.add_scale(state.variate, info.updates / len(clients.sizes), drift)
        return ScaffoldState(optax.tree.add(state.params, change), variate, links), info

    return Algorithm(init, step, lambda state: as_models(state.params))


register_algorithm("scaffold", aggregates=True)(
    lambda setup: scaffold(setup.local, setup.federation)
)
