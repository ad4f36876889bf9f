"""FedNorm (Fekri, 7.1): a mean of the models that have arrived, weighted by their contributions.

The weights are those of eq. 7.3; line 10 of algorithm 6 differs, and its weights do not sum to one.
The norm of eq. 7.1 is L1, as the prose says. ψ is a client's mean training loss in its round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.data.windows import masked_mean
from meterax.common.parallel import Clients, as_models, weighted_sum
from meterax.common.training.task import Algorithm
from meterax.common.types import Params, PyTree
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation
from meterax.federated.protocol import Client, ClientUpdate, Round, RoundState
from meterax.federated.traffic import RoundInfo
from meterax.federated.trainer import register_algorithm


class FedNormState(NamedTuple):
    params: Params
    links: RoundState


def fednorm(local: LocalTraining, federation: Federation) -> Algorithm:
    """A round in which nothing arrives changes nothing."""

    def work(params: Params, client: Client) -> ClientUpdate:
        update = local.update(params, client.data, client.size, client.key)
        trained = optax.tree.add(params, update.delta)
        return ClientUpdate((trained, update.loss), update.loss, update.finite)

    protocol = Round(work, federation)

    def init(params: Params, clients: Clients) -> FedNormState:
        return FedNormState(params, protocol.init(params, clients))

    def step(key: jax.Array, state: FedNormState, clients: Clients) -> tuple[PyTree, RoundInfo]:
        links, arrivals, info = protocol.collect(key, state.links, state.params, clients)
        models, losses = arrivals.messages
        distances = jax.vmap(lambda w: optax.tree.norm(optax.tree.sub(state.params, w), 1))(models)
        mean = weighted_sum(contribution_weights(distances, losses, arrivals.arrived), models)
        params = optax.tree.where(arrivals.arrived.any(), mean, state.params)
        return FedNormState(params, links), info

    return Algorithm(init, step, lambda state: as_models(state.params))


def contribution_weights(distances: jax.Array, losses: jax.Array, arrived: jax.Array) -> jax.Array:
    """Eqs. 7.1 to 7.3 over the clients that `arrived`. Where σ is zero, they weigh the same."""
    contributions = distances * (losses - masked_mean(losses, arrived))
    squares = (contributions - masked_mean(contributions, arrived)) ** 2
    variance = masked_mean(squares, arrived)
    peak = contributions.max(where=arrived, initial=0)
    scaled = peak * jnp.exp(-squares / (2 * jnp.where(variance > 0, variance, 1)))
    return jax.nn.softmax(scaled, where=arrived)


register_algorithm("fednorm")(lambda setup: fednorm(setup.local, setup.federation))
