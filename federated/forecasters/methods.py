"""Each method by name: how it builds its algorithm from the settings."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_choice
from meterax.federated.averaging import averaged
from meterax.federated.centralized import centralized
from meterax.federated.clustered import clustered
from meterax.federated.fedasync import fedasync
from meterax.federated.fedavg import fedavg
from meterax.federated.fedbuff import fedbuff
from meterax.federated.fednorm import fednorm
from meterax.federated.fedopt import fedadagrad, fedadam, fedyogi
from meterax.federated.fedprox import fedprox
from meterax.federated.fedsgd import fedsgd
from meterax.federated.forecasters.settings import ForecasterSettings
from meterax.federated.hierarchical import afl, hierarchical
from meterax.federated.individual import individual
from meterax.federated.local import LocalTraining
from meterax.federated.privacy import Privacy, require_accountant
from meterax.federated.rounds import Algorithm, Federation
from meterax.forecasting.task import Task


class Parts(NamedTuple):
    """What an algorithm is built from. `groups` is each home's cluster, or all zero."""

    settings: ForecasterSettings
    local: LocalTraining
    federation: Federation
    groups: np.ndarray


class Method(NamedTuple):
    """A way to train.

    Attributes:
        build: makes the algorithm.
        clusters: whether it needs the homes clustered first.
        models: whether there is one model for `all`, for each `cluster`, or for each `home`.
        refines: whether it goes on to learn the validation days too, and tries personalising.
        private: whether the server needs only a sum, so that it can be differentially private.
    """

    build: Callable[[Parts], Algorithm]
    clusters: bool = False
    models: str = "all"
    refines: bool = False
    private: bool = False


def _profile(p: Parts) -> Algorithm:
    return fedavg(p.local, p.federation, optax.adam(p.settings.server_rate, b2=0.99))


def _hierarchical(p: Parts) -> Algorithm:
    every = min(p.settings.sync_every, p.settings.rounds)
    return hierarchical(p.local, p.federation, p.groups, p.settings.mixing, every)


def _centralized(p: Parts) -> Algorithm:
    adam = _clipped(optax.adam(p.settings.server_rate, b2=0.99), p.settings)
    return centralized(dataclasses.replace(p.local, optimizer=adam), p.federation)


def _fedsgd(p: Parts) -> Algorithm:
    return fedsgd(p.local, p.federation, p.settings.server_rate, p.settings.gradient_clip or np.inf)


def _fedasync(p: Parts) -> Algorithm:
    return fedasync(p.local, p.federation, p.settings.mixing, p.settings.staleness_decay)


def _fedbuff(p: Parts) -> Algorithm:
    size = p.settings.buffer_size or (p.federation.cohort + 1) // 2
    return fedbuff(p.local, p.federation, size, p.settings.staleness_decay)


def _with_server_rate(algorithm: Callable[[LocalTraining, Federation, float], Algorithm]) -> Method:
    return Method(lambda p: algorithm(p.local, p.federation, p.settings.server_rate), private=True)


METHODS = {
    "profile": Method(_profile, refines=True, private=True),
    "individual": Method(lambda p: individual(p.local, p.federation.engine), models="home"),
    "centralized": Method(_centralized),
    "fedavg": Method(lambda p: fedavg(p.local, p.federation), private=True),
    "afl": Method(lambda p: afl(p.local, p.federation, len(p.groups), p.settings.mixing)),
    "clustered": Method(lambda p: clustered(p.local, p.federation, p.groups), True, "cluster"),
    "hierarchical": Method(_hierarchical, clusters=True),
    "fedsgd": Method(_fedsgd, private=True),
    "fedprox": Method(lambda p: fedprox(p.local, p.federation, p.settings.mu), private=True),
    "fedadam": _with_server_rate(fedadam),
    "fedyogi": _with_server_rate(fedyogi),
    "fedadagrad": _with_server_rate(fedadagrad),
    "fedasync": Method(_fedasync),
    "fednorm": Method(lambda p: fednorm(p.local, p.federation)),
    "fedbuff": Method(_fedbuff),
}
PRIVATE_METHODS = tuple(name for name, method in METHODS.items() if method.private)


def find_method(name: str, settings: ForecasterSettings) -> Method:
    """The method, if it can honour the settings."""
    check_choice("method", name, METHODS)
    if settings.private and not METHODS[name].private:
        raise MeteraxError(
            f"{name} is not a noisy sum of the homes' changes, so --epsilon cannot account for "
            f"it. Choose from {', '.join(PRIVATE_METHODS)}."
        )
    if settings.private:
        require_accountant()
        Federation(1, settings.network, privacy=Privacy(settings.clip, 1))
    return METHODS[name]


def build_algorithm(
    method: Method,
    task: Task,
    settings: ForecasterSettings,
    federation: Federation,
    groups: np.ndarray,
) -> Algorithm:
    # About as many targets in a batch for a short horizon as a CPU can afford windows.
    batch_size = settings.batch_size or int(
        np.clip(384 // len(task.network.spread_leads()), 16, 64)
    )
    optimizer = {"sgd": optax.sgd, "adam": optax.adam}[settings.client_optimizer]
    local = LocalTraining(
        task.loss,
        functools.partial(task.sample, batch_size),
        _clipped(optimizer(settings.client_rate), settings),
        settings.local_steps,
    )
    algorithm = method.build(Parts(settings, local, federation, groups))
    return averaged(algorithm, settings.averaging) if settings.averaging else algorithm


def _clipped(
    optimizer: optax.GradientTransformation, settings: ForecasterSettings
) -> optax.GradientTransformation:
    if not settings.gradient_clip:
        return optimizer
    return optax.chain(optax.clip_by_global_norm(settings.gradient_clip), optimizer)
