"""The settings of a federation and of its algorithms, each of which can be a flag."""

import dataclasses
import math
from typing import Self

import jax
import numpy as np
import optax

from meterax.common.errors import MeteraxError
from meterax.common.parallel import Engine
from meterax.common.settings import check_settings, setting, warn_unused
from meterax.common.training.fitting import Validation
from meterax.federated.aggregators import AGGREGATORS, Aggregator, chain, quantize, topk
from meterax.federated.clients import DATA_FAULTS, UPDATE_FAULTS, Faults
from meterax.federated.federation import Federation, Network
from meterax.federated.privacy import AdaptivePrivacy, Guarantee, Privacy

USUAL_DELTA = 1e-5
# The settings that act only on messages between the clients and the server.
_OF_MESSAGES = "dropout message_loss delay max_delay aggregator trim clip compress topk_share bits"


@dataclasses.dataclass(frozen=True, kw_only=True)
class FederatedSettings:
    """Holds all that a registered algorithm is built from. The defaults follow He, 3.5."""

    dropout: float = setting(0.0, "Chance that a chosen client never answers.", most=1)
    message_loss: float = setting(0.0, "Chance that a client's update is lost.", most=1)
    delay: float = setting(0.0, "Chance that a client's update misses its round.", most=1)
    max_delay: int = setting(1, "Most rounds by which an update is late.", positive=True)
    aggregator: str | Aggregator = setting(
        "mean", "How the clients' updates become one.", choices=AGGREGATORS
    )
    trim: float = setting(
        0.3, "Share of a cohort that trimmed_mean and krum take for faulty.", most=0.5
    )
    clip: float = setting(
        0.02, "Largest norm of a client's update, for clipped and under privacy.", positive=True
    )
    compress: str = setting(
        "none", "How clients shrink their updates.", choices=("none", "topk", "quantize")
    )
    topk_share: float = setting(
        0.05, "Share of the weights that topk sends.", positive=True, most=1
    )
    bits: int = setting(4, "Bits of a weight under quantize: 1, 2, 4 or 8.", positive=True, most=8)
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
    clip_quantile: float = setting(
        0.0,
        "Under --epsilon, move --clip to this quantile of the updates' norms; 0 to keep it.",
        most=1,
    )
    end_guarantee: bool = setting(
        False, "Allow a training that ends the guarantee of the private model in --init."
    )
    ditto_pull: float = setting(1.0, "Strength λ of the pull on Ditto's personal models.")
    sites: int = setting(3, "Sites into which --method=sites divides the clients.", positive=True)
    exchanges: int = setting(10, "Times that the sites' changes are merged.", positive=True)
    merge: str = setting(
        "fedavg",
        "The optimiser that applies the sites' merged change.",
        choices=("fedavg", "fedadam", "fedyogi", "fedadagrad"),
    )
    merge_rate: float = setting(0.0, "Its rate; 0 for 1 under fedavg, or else 10 × --server_rate.")
    faulty: float = setting(0.0, "Share of the simulated clients that misbehave.", most=1)
    fault: str = setting(
        "sign_flip", "What the faulty clients do.", choices=UPDATE_FAULTS + DATA_FAULTS
    )
    fault_seed: int = setting(0, "Draws the faulty clients of all --seeds; by default --seed.")
    options: str = setting("", "Settings that a plugin's algorithm declares, as name=value:...")

    def __post_init__(self) -> None:
        check_settings(self)
        if self.delta and not self.private:
            raise MeteraxError("--delta alone gives no privacy. Give --epsilon too.")
        _ = self.faults  # It checks its own range.

    @property
    def faults(self) -> Faults:
        return Faults(self.faulty, self.fault, self.fault_seed)

    @property
    def network(self) -> Network:
        return Network(self.dropout, self.message_loss, self.delay, self.max_delay)

    def make_aggregator(self) -> Aggregator:
        """Chains the chosen aggregator and compression."""
        chosen = self.aggregator
        chosen = AGGREGATORS.find(chosen)(self) if isinstance(chosen, str) else chosen
        makers = {"topk": lambda: topk(self.topk_share), "quantize": lambda: quantize(self.bits)}
        return chain(chosen, makers[self.compress]()) if self.compress in makers else chosen

    def federation(self, cohort: int, engine: Engine, privacy: Privacy | None = None) -> Federation:
        """Makes the federation, and warns of settings that have no effect on it."""
        if self.aggregator in ("mean", "median", "geometric_median", "clipped"):
            warn_unused(self, ["trim"], "It is for trimmed_mean and krum")
        for name, kind in {"topk_share": "topk", "bits": "quantize"}.items():
            warn_unused(self, [name] * (self.compress != kind), f"It is for --compress={kind}")
        warn_unused(self, ["fault"] * (not self.faulty), "It needs a --faulty share")
        warn_unused(self, ["clip_quantile"] * (not self.private), "It needs --epsilon")
        if privacy and self.clip_quantile:
            privacy = AdaptivePrivacy(privacy.clip, privacy.noise_multiplier, self.clip_quantile)
        aggregator = self.make_aggregator()
        return Federation(cohort, self.network, engine, privacy, aggregator, self.faults)

    def validation(self, population: int, groups: np.ndarray | None, cap: float) -> Validation:
        """Takes the median report wherever clients may lie, or the aggregator expects them to."""
        faulty = self.faults.chosen(population)

        def reported(losses: jax.Array, clients: np.ndarray) -> jax.Array:
            return self.faults.corrupt_reports(losses, faulty[clients])

        robust = bool(self.faulty or self.make_aggregator().combine or self.aggregator == "clipped")
        return Validation(
            groups, cap=cap, median=robust, reported=reported if self.faulty else None
        )

    def without_federation(self, method: str) -> Self:
        """Resets the settings that a method without messages cannot use, with a warning."""
        names = _OF_MESSAGES.split()
        warn_unused(self, names, f"{method} sends no updates")
        if self.faulty and self.fault in UPDATE_FAULTS:
            warn_unused(self, ["faulty"], f"{method} sends no updates that could be wrong")
            names += ["faulty", "fault"]
        return dataclasses.replace(self, **{x: getattr(FederatedSettings, x) for x in names})

    @property
    def private(self) -> bool:
        return self.epsilon < math.inf

    def seed_or_default(self, seed: int | None) -> int | None:
        """Returns 0 for no seed, except under privacy, where None asks for secret noise."""
        return 0 if seed is None and not self.private else seed

    @property
    def site_rounds(self) -> int:
        """Counts the rounds between the exchanges of sites."""
        return -(-self.rounds // self.exchanges)

    def cohort_of(self, population: int) -> int:
        return min(population, self.cohort or max(1, round(population / 10)))

    def guarantee(self, population: int, secret_seed: bool) -> Guarantee:
        """Finds the least noise for a private training of so many clients, and what it spends."""
        share = self.cohort_of(population) / population
        delta = self.delta or min(USUAL_DELTA, 0.1 / population)
        privacy = Privacy.calibrated(self.epsilon, delta, self.clip, share, self.rounds)
        spent, noise = privacy.epsilon(delta, share, self.rounds), privacy.noise_multiplier
        return Guarantee(spent, delta, self.clip, noise, share, self.rounds, secret_seed)

    def clipped(self, optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
        if not self.gradient_clip:
            return optimizer
        return optax.chain(optax.clip_by_global_norm(self.gradient_clip), optimizer)
