"""The federated trainer, and the table that makes one of a method's name and settings."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Engine
from meterax.common.registry import Registry
from meterax.common.settings import check_choice
from meterax.common.training.task import Algorithm, Task
from meterax.common.training.tunable import Tunable
from meterax.federated.aggregation import MEAN
from meterax.federated.algorithms.averaging import averaged
from meterax.federated.clients import LocalTraining
from meterax.federated.federation import Federation
from meterax.federated.privacy import Privacy, require_accountant
from meterax.federated.settings import FederatedSettings

_TUNABLE = ("client_rate", "server_rate", "mu", "mixing", "staleness_decay", "ditto_pull")


@dataclasses.dataclass(frozen=True)
class Federated:
    """The trainer for clients that keep their data.

    Attributes:
        algorithm: makes an `Algorithm` of a `LocalTraining` and the federation, as `fedavg` does.
        federation: the cohort, network, aggregator, privacy and hardware.
        optimizer: a client's.
        local_steps: batches that a client trains on in a round.
    """

    algorithm: Callable[[LocalTraining, Federation], Algorithm]
    federation: Federation
    optimizer: optax.GradientTransformation
    local_steps: int = 1

    @property
    def engine(self) -> Engine:
        return self.federation.engine

    def build(self, task: Task) -> Algorithm:
        local = LocalTraining(task.loss, task.sample, self.optimizer, self.local_steps)
        return self.algorithm(local, self.federation)


class Setup(NamedTuple):
    """What a method builds its algorithm from. `groups` is each client's cluster, or all zero."""

    local: LocalTraining
    federation: Federation
    settings: FederatedSettings
    groups: np.ndarray


Build = Callable[[Setup], Algorithm]


class Method(NamedTuple):
    """An algorithm by name. `register_algorithm` explains the fields."""

    build: Build
    aggregates: bool
    clusters: bool
    models: str
    sends: bool
    defaults: Mapping[str, object]

    def trainer(
        self, settings: FederatedSettings, federation: Federation, groups: np.ndarray
    ) -> Tunable:
        """A user's `build` may branch on any setting, so it is given plain numbers."""
        ours = getattr(self.build, "__module__", "").startswith("meterax.")
        numbers = {name: getattr(settings, name) for name in _TUNABLE if ours}
        if ours:
            network, privacy = federation.network, federation.privacy
            numbers |= {"dropout": network.dropout, "message_loss": network.message_loss}
            numbers |= {"noise": privacy.noise_multiplier} if privacy else {}

        def make(**given: float) -> Federated:
            tuned = _with_numbers(federation, given) if given else federation
            rates = {name: given[name] for name in _TUNABLE if given}
            return self._trainer(dataclasses.replace(settings, **rates), tuned, groups)  # type: ignore[arg-type]

        return Tunable(make, numbers)

    def _trainer(
        self, settings: FederatedSettings, federation: Federation, groups: np.ndarray
    ) -> Federated:
        def algorithm(local: LocalTraining, federation: Federation) -> Algorithm:
            built = self.build(Setup(local, federation, settings, groups))
            return averaged(built, settings.averaging) if settings.averaging else built

        return Federated(algorithm, federation, client_optimizer(settings), settings.local_steps)


def _with_numbers(federation: Federation, given: Mapping[str, float]) -> Federation:
    replace, privacy = dataclasses.replace, federation.privacy
    network = replace(
        federation.network, dropout=given["dropout"], message_loss=given["message_loss"]
    )
    privacy = privacy and replace(privacy, noise_multiplier=given["noise"])
    return replace(federation, network=network, privacy=privacy)


def client_optimizer(settings: FederatedSettings) -> optax.GradientTransformation:
    kind = {"sgd": optax.sgd, "adam": optax.adam}[settings.client_optimizer]
    return settings.clipped(kind(settings.client_rate))


# Runs with `--method=all` number their checkpoints in this order.
_ORDER = "profile individual centralized fedavg afl clustered hierarchical fedsgd fedprox fedadam"
_ORDER += " fedyogi fedadagrad fedasync fednorm fedbuff scaffold ditto sites"
ALGORITHMS = Registry[Method]("method", "meterax.federated.algorithms", _ORDER.split())


def register_algorithm(
    name: str,
    *,
    aggregates: bool = False,
    clusters: bool = False,
    models: str = "all",
    sends: bool = True,
    defaults: Mapping[str, object] | None = None,
) -> Callable[[Build], Build]:
    """Decorates `build(setup) -> Algorithm`, which becomes `--method=NAME`.

    Args:
        name: of the method.
        aggregates: whether the server sees updates only through `AggregatedRound.aggregate`, as in
            `fedavg`. The method then takes any aggregator, and can be private.
        clusters: whether it needs the clients clustered first.
        models: whether it makes one model for `all`, for each `cluster`, or for each `client`.
        sends: whether it sends updates at all.
        defaults: its own values of some settings.
    """
    check_choice("models", models, ("all", "cluster", "client"))

    def register(build: Build) -> Build:
        ALGORITHMS.add(
            name, Method(build, aggregates, clusters, models, sends, defaults or {}), build
        )
        return build

    return register


def method_obstacle(name: str, settings: FederatedSettings) -> str | None:
    """Why the method cannot honour the settings, if it cannot."""
    method = ALGORITHMS.find(name)
    if settings.private and not (method.aggregates and method.models == "all"):
        able = (n for n, other in ALGORITHMS.items() if other.aggregates and other.models == "all")
        return (
            f"{name} is not a noisy sum of the clients' updates, so --epsilon cannot account for "
            f"it. Choose from {', '.join(able)}."
        )
    if method.sends and not method.aggregates and settings.make_aggregator() is not MEAN:
        able = (n for n, other in ALGORITHMS.items() if other.aggregates)
        return (
            f"{name} merges updates in a way of its own, so it takes no --aggregator or "
            f"--compress. Choose from {', '.join(able)}."
        )
    return None


def find_method(name: str, settings: FederatedSettings) -> Method:
    """The method, if it can honour the settings."""
    if reason := method_obstacle(name, settings):
        raise MeteraxError(reason)
    if settings.private:
        require_accountant()
        # It checks what goes together.
        Federation(1, settings.network, privacy=Privacy(1, 1)).with_aggregator(
            settings.make_aggregator()
        )
    return ALGORITHMS[name]
