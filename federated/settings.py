"""The settings of a federation and of its algorithms, each of which can be a flag."""

import dataclasses
import math
from typing import Self

import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Engine
from meterax.common.settings import check_settings, setting, warn_unused
from meterax.federated.aggregation import AGGREGATORS, Aggregator
from meterax.federated.federation import Federation, Network
from meterax.federated.privacy import Guarantee, Privacy


@dataclasses.dataclass(frozen=True, kw_only=True)
class FederationSettings:
    """What happens between the clients and the server."""

    dropout: float = setting(0.0, "Chance that a chosen client never answers.", most=1)
    message_loss: float = setting(0.0, "Chance that a client's update is lost.", most=1)
    delay: float = setting(0.0, "Chance that a client's update misses its round.", most=1)
    max_delay: int = setting(1, "Most rounds by which an update is late.", positive=True)
    aggregator: str | Aggregator = setting(
        "mean", "How the clients' updates become one.", choices=AGGREGATORS
    )

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def network(self) -> Network:
        return Network(self.dropout, self.message_loss, self.delay, self.max_delay)

    def make_aggregator(self) -> Aggregator:
        chosen = self.aggregator
        return AGGREGATORS.find(chosen)(self) if isinstance(chosen, str) else chosen

    def federation(self, cohort: int, engine: Engine, privacy: Privacy | None = None) -> Federation:
        plain = Federation(cohort, self.network, engine, privacy)
        return plain.with_aggregator(self.make_aggregator())

    def without_federation(self, method: str) -> Self:
        """For a method that sends no messages. A warning names the settings that it cannot use."""
        defaults = {field.name: field.default for field in dataclasses.fields(FederationSettings)}
        warn_unused(self, defaults, f"{method} sends no updates")
        return dataclasses.replace(self, **defaults)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FederatedSettings(FederationSettings):
    """All that a registered algorithm is built from. The defaults follow He, 3.5."""

    rounds: int = setting(300, "Rounds of training.", positive=True)
    cohort: int = setting(0, "Clients that train in a round; 0 for a tenth of them.")
    local_steps: int = setting(5, "Batches that a client trains on in a round.", positive=True)
    client_optimizer: str = setting("sgd", "The clients' optimiser.", choices=("sgd", "adam"))
    client_rate: float = setting(0.01, "Learning rate of the clients' optimiser.", positive=True)
    gradient_clip: float = setting(0.0, "Largest norm of a client's gradient; 0 for no limit.")
    server_rate: float = setting(
        0.003, "Learning rate of an adaptive server, of fedsgd, and of centralized.", positive=True
    )
    averaging: float = setting(0.0, "Average the model over this last share of rounds.", most=1)
    validate_every: int = setting(10, "Rounds between validations.", positive=True)
    mixing: float = setting(
        0.6, "Weight β of an arriving model in asynchronous methods.", positive=True, most=1
    )
    sync_every: int = setting(10, "Rounds R between averages of the cluster heads.", positive=True)
    mu: float = setting(0.01, "Strength μ of FedProx's proximal term.")
    staleness_decay: float = setting(0.5, "An update τ rounds late weighs (1 + τ) ** -this.")
    buffer_size: int = setting(0, "Updates that FedBuff waits for; 0 for half the cohort.")
    epsilon: float = setting(
        math.inf, "Train with this ε of differential privacy.", positive=True, most=math.inf
    )
    delta: float = setting(0.0, "The δ of that guarantee; 0 for min(1e-5, 0.1 / clients).", most=1)
    clip: float = setting(0.02, "Largest norm of a client's update under --epsilon.", positive=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.delta and not self.private:
            raise MeteraxError("--delta alone gives no privacy. Give --epsilon too.")

    @property
    def private(self) -> bool:
        return self.epsilon < math.inf

    def cohort_of(self, population: int) -> int:
        return min(population, self.cohort or max(1, round(population / 10)))

    def guarantee(self, population: int, secret_seed: bool) -> Guarantee:
        """What a private training of so many clients spends, with the least noise that will do."""
        share = self.cohort_of(population) / population
        delta = self.delta or min(1e-5, 0.1 / population)
        privacy = Privacy.calibrated(self.epsilon, delta, self.clip, share, self.rounds)
        spent, noise = privacy.epsilon(delta, share, self.rounds), privacy.noise_multiplier
        return Guarantee(spent, delta, self.clip, noise, share, self.rounds, secret_seed)

    def clipped(self, optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
        if not self.gradient_clip:
            return optimizer
        return optax.chain(optax.clip_by_global_norm(self.gradient_clip), optimizer)
