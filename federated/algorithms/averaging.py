"""A moving average of an algorithm's models, which smooths the noise of small cohorts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.parallel import Clients
from meterax.common.training.task import Algorithm
from meterax.common.types import Params
from meterax.federated.traffic import RoundInfo


class AveragedState(NamedTuple):
    inner: Params
    average: Params
    rounds: jax.Array


def averaged(algorithm: Algorithm, share: float = 0.1) -> Algorithm:
    """Trains as `algorithm` does, but offers models averaged over about the last `share` of rounds.

    This is polynomial-decay averaging (Shamir and Zhang 2013), which needs no end date.
    """

    def init(params: Params, clients: Clients) -> AveragedState:
        inner = algorithm.init(params, clients)
        return AveragedState(inner, algorithm.models(inner), jnp.zeros((), jnp.float32))

    def step(
        key: jax.Array, state: AveragedState, clients: Clients
    ) -> tuple[AveragedState, RoundInfo]:
        inner, info = algorithm.step(key, state.inner, clients)
        rate = 1 / (1 + share * state.rounds)
        average = optax.incremental_update(algorithm.models(inner), state.average, rate)
        return AveragedState(inner, average, state.rounds + 1), info

    return Algorithm(init, step, lambda state: state.average)
