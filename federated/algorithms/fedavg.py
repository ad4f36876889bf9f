"""FedAvg (McMahan et al. 2017; Fekri, algorithm 5), and the algorithms that are settings of it.

The server treats the clients' aggregated change as a negative gradient (Reddi et al. 2021). Plain
SGD at rate 1 gives FedAvg itself. A late change is applied to the model of the day. With
`Federation.privacy` this is DP-FedAvg (McMahan et al. 2018).

FedAdam, FedYogi and FedAdagrad follow Reddi's algorithm 2 (Fekri, 7.2.3). Unlike optax's optimisers
of the same names they have no bias correction, and the second moment starts at τ².
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.errors import MeteraxWarning
from meterax.common.parallel import Clients, as_models
from meterax.common.training.fitting import Algorithm
from meterax.common.types import Params, PyTree
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation, Info
from meterax.federated.rounds import AggregatedRound, ClientUpdate, RoundState, Work
from meterax.federated.trainer import Build, Setup, register_algorithm

_BETA1, _BETA2 = 0.9, 0.99


class FedAvgState(NamedTuple):
    params: Params
    opt_state: optax.OptState
    links: RoundState


def fedavg(
    local: LocalTraining,
    federation: Federation,
    server: optax.GradientTransformation | None = None,
) -> Algorithm:
    """Trains one model for all clients, by adding the weighted mean of a cohort's changes.

    Args:
        local: how a client trains the model that it is sent.
        federation: who takes part, and how their changes become one.
        server: the optimiser that applies the change. It skips a round in which nothing arrives.

    Returns:
        An algorithm whose rounds `jax.grad` and `jax.vmap` pass through.
    """
    optimizer = server or optax.sgd(1.0)
    protocol = AggregatedRound(send_change(local), federation)

    def init(params: Params, clients: Clients) -> FedAvgState:
        return FedAvgState(params, optimizer.init(params), protocol.init(params, clients))

    def step(key: jax.Array, state: FedAvgState, clients: Clients) -> tuple[PyTree, Info]:
        links, change, info = protocol.aggregate(key, state.links, state.params, clients)
        gradient = optax.tree.scale(-1, change)
        updates, opt_state = optimizer.update(gradient, state.opt_state, state.params)
        moved = optax.apply_updates(state.params, updates), opt_state
        params, opt_state = optax.tree.where(info.updates > 0, moved, state[:2])
        return FedAvgState(params, opt_state, links), info

    return Algorithm(init, step, lambda state: as_models(state.params))


def send_change(local: LocalTraining) -> Work:
    """Has a client train the model that it is sent, and send back the difference."""
    return lambda params, client: ClientUpdate(
        *local.update(params, client.data, client.size, client.key)
    )


def fedsgd(
    local: LocalTraining, federation: Federation, rate: float, clip: float = math.inf
) -> Algorithm:
    """Has clients send gradients, and only the server take a step (Fekri, algorithm 4).

    A client's gradient is the mean over `local.steps` batches, all at the model that it was sent,
    so memory follows one batch. Its norm is limited to `clip`. `local.optimizer` is not used.
    """
    one_step = optax.chain(
        optax.apply_every(local.steps),
        optax.clip_by_global_norm(clip * local.steps),
        optax.scale(-rate / local.steps),
    )
    return fedavg(dataclasses.replace(local, optimizer=one_step), federation)


def fedprox(local: LocalTraining, federation: Federation, mu: float = 0.01) -> Algorithm:
    """Pulls the clients towards the server's model (Li et al. 2020; Fekri, 7.2.3)."""
    return fedavg(proximal(local, mu), federation)


def proximal(local: LocalTraining, mu: float) -> LocalTraining:
    """Adds μ/2 ‖w − w_sent‖² to the loss of a client's training."""

    def update(grads: Params, start: Params, params: Params = None) -> tuple[Params, Params]:
        return optax.tree.add_scale(grads, mu, optax.tree.sub(params, start)), start

    pull = optax.GradientTransformation(lambda params: params, update)
    return dataclasses.replace(local, optimizer=optax.chain(pull, local.optimizer))


def fedadam(
    local: LocalTraining, federation: Federation, rate: float, tau: float = 1e-3
) -> Algorithm:
    """Takes Adam's step along the mean change."""
    return fedavg(local, federation, _adaptive(_adam, rate, tau))


def fedyogi(
    local: LocalTraining, federation: Federation, rate: float, tau: float = 1e-3
) -> Algorithm:
    """Takes Yogi's step along the mean change."""
    return fedavg(local, federation, _adaptive(_yogi, rate, tau))


def fedadagrad(
    local: LocalTraining, federation: Federation, rate: float, tau: float = 1e-3
) -> Algorithm:
    """Takes Adagrad's step along the mean change."""
    return fedavg(local, federation, _adaptive(jnp.add, rate, tau))


def _adam(v: jax.Array, square: jax.Array) -> jax.Array:
    return v - (1 - _BETA2) * (v - square)


def _yogi(v: jax.Array, square: jax.Array) -> jax.Array:
    return v - (1 - _BETA2) * square * jnp.sign(v - square)


def _adaptive(
    second_moment: Callable[[jax.Array, jax.Array], jax.Array], rate: float, tau: float = 1e-3
) -> optax.GradientTransformation:
    def init(params: Params) -> Params:
        return optax.tree.zeros_like(params), optax.tree.full_like(params, tau**2)

    def update(grads: Params, moments: Params, params: Params = None) -> tuple[Params, Params]:
        first = optax.incremental_update(grads, moments[0], 1 - _BETA1)
        second = jax.tree.map(lambda v, grad: second_moment(v, grad**2), moments[1], grads)
        steps = jax.tree.map(lambda m, v: -rate * m / (jnp.sqrt(v) + tau), first, second)
        return steps, (first, second)

    return optax.GradientTransformation(init, update)


# Each is a function of its rate.
SERVER_OPTIMIZERS: dict[str, Callable[[float], optax.GradientTransformation]] = {
    "fedavg": optax.sgd,
    "fedadam": functools.partial(_adaptive, _adam),
    "fedyogi": functools.partial(_adaptive, _yogi),
    "fedadagrad": functools.partial(_adaptive, jnp.add),
}


@register_algorithm("fedprox", aggregates=True)
def _fedprox(setup: Setup) -> Algorithm:
    if setup.local.steps == 1:
        message = "With --local_steps=1, fedprox is fedavg: --mu acts from the second step on."
        warnings.warn(message, MeteraxWarning, 2)
    return fedprox(setup.local, setup.federation, setup.settings.mu)


@register_algorithm("fedsgd", aggregates=True)
def _fedsgd(setup: Setup) -> Algorithm:
    clip = setup.settings.gradient_clip or math.inf
    return fedsgd(setup.local, setup.federation, setup.settings.server_rate, clip)


def _at_server_rate(algorithm: Callable[[LocalTraining, Federation, float], Algorithm]) -> Build:
    return lambda setup: algorithm(setup.local, setup.federation, setup.settings.server_rate)


register_algorithm("fedavg", aggregates=True)(lambda setup: fedavg(setup.local, setup.federation))
register_algorithm("fedadam", aggregates=True)(_at_server_rate(fedadam))
register_algorithm("fedyogi", aggregates=True)(_at_server_rate(fedyogi))
register_algorithm("fedadagrad", aggregates=True)(_at_server_rate(fedadagrad))
