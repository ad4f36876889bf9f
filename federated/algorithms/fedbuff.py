"""FedBuff (Nguyen et al. 2022): the server steps whenever its buffer of changes is full.

Changes are weighted by their examples, as in FedAvg, and scaled down when stale. A round can fill
the buffer several times, or not at all; what is left over waits for the next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, as_models, take, weighted_sum
from meterax.common.training.task import Algorithm
from meterax.common.types import Params, PyTree
from meterax.federated.algorithms.fedavg import send_change
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation, freshness
from meterax.federated.protocol import Round, RoundState
from meterax.federated.traffic import RoundInfo
from meterax.federated.trainer import Setup, register_algorithm


class Waiting(NamedTuple):
    """The weighted sum of the changes that wait, their examples, and their number."""

    total: Params
    examples: jax.Array
    waiting: jax.Array


class FedBuffState(NamedTuple):
    params: Params
    buffer: Waiting
    links: RoundState


def fedbuff(
    local: LocalTraining,
    federation: Federation,
    buffer_size: int | None = None,
    staleness_decay: float = 0.5,
) -> Algorithm:
    """With a buffer as large as the cohort, the default, and a perfect network, this is FedAvg."""
    size = federation.cohort if buffer_size is None else buffer_size
    if size < 1:
        raise MeteraxError(f"A buffer holds at least one change, not {size}.")

    protocol = Round(send_change(local), federation)

    def init(params: Params, clients: Clients) -> FedBuffState:
        empty = Waiting(optax.tree.zeros_like(params), jnp.zeros(()), jnp.array(0))
        return FedBuffState(params, empty, protocol.init(params, clients))

    def step(key: jax.Array, state: FedBuffState, clients: Clients) -> tuple[PyTree, RoundInfo]:
        links, arrivals, info = protocol.collect(key, state.links, state.params, clients)
        held, arrived = state.buffer, arrivals.arrived
        places = held.waiting + jnp.argsort(jnp.argsort(jnp.where(arrived, arrivals.order, 2)))
        filling, (full, count) = places // size, jnp.divmod(held.waiting + arrived.sum(), size)
        examples = jnp.zeros(len(arrived) // size + 2).at[filling].add(arrivals.sizes)
        examples = examples.at[0].add(held.examples)
        shares = jnp.where(jnp.arange(len(examples)) < full, 1 / jnp.maximum(examples, 1), 0)
        weights = arrivals.sizes * freshness(arrivals.staleness, staleness_decay)
        sums = weighted_sum(
            weights[None] * jnp.stack([shares[filling], filling == full]), arrivals.messages
        )
        change = optax.tree.add_scale(take(sums, 0), shares[0], held.total)
        waiting = optax.tree.add_scale(take(sums, 1), full == 0, held.total)
        buffer = Waiting(waiting, examples[full], count)
        return FedBuffState(optax.tree.add(state.params, change), buffer, links), info

    return Algorithm(init, step, lambda state: as_models(state.params))


@register_algorithm("fedbuff")
def _fedbuff(setup: Setup) -> Algorithm:
    size = setup.settings.buffer_size or (setup.federation.cohort + 1) // 2
    return fedbuff(setup.local, setup.federation, size, setup.settings.staleness_decay)
