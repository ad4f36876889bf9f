"""The settings of federated forecasting, and their presets."""

import dataclasses
import math
from typing import Any

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_preset, check_settings, setting
from meterax.federated.kmeans import KMeans
from meterax.federated.network import Network
from meterax.forecasting.architectures import ARCHITECTURES

DEFAULT_METHOD = "profile"


@dataclasses.dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """The flags of a `Network`."""

    dropout: float = setting(0.0, "Chance that a chosen home never answers.", most=1)
    message_loss: float = setting(0.0, "Chance that an answer is lost.", most=1)
    delay: float = setting(0.0, "Chance that an answer misses its round.", most=1)
    max_delay: int = setting(1, "Most rounds by which it is late.", positive=True)

    def __post_init__(self) -> None:
        check_settings(self)

    @property
    def network(self) -> Network:
        return Network(self.dropout, self.message_loss, self.delay, self.max_delay)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecasterSettings(NetworkSettings):
    """Each field is a flag of `meterax federated`. The defaults follow He, 3.5."""

    architecture: str = setting("fcn", "The network.", choices=ARCHITECTURES)
    units: int = setting(0, "Width of its first layer; 0 for its usual one.")
    rounds: int = setting(300, "Rounds of training.", positive=True)
    cohort: int = setting(0, "Homes that train at once; 0 for a tenth of them.")
    local_steps: int = setting(5, "Batches that a home trains on in a round.", positive=True)
    batch_size: int = setting(32, "Windows in a batch; 0 to suit the horizon.")
    client_optimizer: str = setting("sgd", "A home's optimiser.", choices=("sgd", "adam"))
    client_rate: float = setting(0.01, "Its learning rate.", positive=True)
    gradient_clip: float = setting(0.0, "Largest norm of a home's gradient; 0 for no limit.")
    server_rate: float = setting(
        0.003, "Learning rate of an adaptive server, of fedsgd, and of centralized.", positive=True
    )
    averaging: float = setting(0.0, "Offer the mean model of this last share of rounds.", most=1)
    validate_every: int = setting(10, "Rounds between validations.", positive=True)
    mixing: float = setting(0.6, "Weight β of a model that arrives alone.", positive=True, most=1)
    sync_every: int = setting(10, "Rounds R between averages of the cluster heads.", positive=True)
    clusters: int = setting(3, "Clusters K of homes.", positive=True)
    cluster_rate: float = setting(1.0, "Learning rate α of federated K-means.", positive=True)
    outlier_percentile: float = setting(80.0, "Days further from a centroid are not clustered.")
    mu: float = setting(0.01, "Strength μ of FedProx's pull towards the server's model.")
    staleness_decay: float = setting(0.5, "An answer τ rounds late weighs (1 + τ) ** -this.")
    buffer_size: int = setting(0, "Changes that FedBuff waits for; 0 for half the cohort.")
    epsilon: float = setting(
        math.inf, "Train with this ε of differential privacy.", positive=True, most=math.inf
    )
    delta: float = setting(0.0, "Its δ; 0 for 1e-5, or a tenth of 1/homes if less.", most=1)
    clip: float = setting(0.02, "Largest norm of a home's change under --epsilon.", positive=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.kmeans  # It checks its own ranges.
        if self.delta and not self.private:
            raise MeteraxError("--delta alone gives no privacy. Give --epsilon too.")

    @property
    def kmeans(self) -> KMeans:
        return KMeans(self.clusters, self.cluster_rate, percentile=self.outlier_percentile)

    @property
    def private(self) -> bool:
        return self.epsilon < math.inf


_OURS = ForecasterSettings(
    architecture="profile",
    rounds=400,
    cohort=16,
    batch_size=0,
    client_rate=0.05,
    gradient_clip=1.0,
    averaging=0.15,
    validate_every=50,
)
_OUR_CHANGES: dict[str, dict[str, Any]] = {
    DEFAULT_METHOD: {"rounds": 2000, "local_steps": 1, "validate_every": 200},
    # Every home trains in every round, and its best model comes early.
    "individual": {"rounds": 100, "validate_every": 10},
    "fedsgd": {"rounds": 2000, "local_steps": 1, "validate_every": 200, "server_rate": 0.05},
    "fedadagrad": {"server_rate": 0.03},
}
# Noise grows with the number of weights, and is shared by the cohort.
_PRIVATE: dict[str, Any] = {"units": 32, "rounds": 300, "cohort": 100, "averaging": 0.4}

# Fekri, 6.2.4: five rounds of six homes, each for five epochs of 80 batches.
_FEKRI = ForecasterSettings(
    architecture="lstm",
    rounds=5,
    cohort=6,
    local_steps=400,
    batch_size=250,
    client_optimizer="adam",
    client_rate=0.001,
    validate_every=1,
)
_FEKRI_CHANGES: dict[str, dict[str, Any]] = {
    "fedsgd": {"rounds": 25, "local_steps": 80, "server_rate": 0.3},
    "fedadam": {"server_rate": 0.03},
    "fedyogi": {"server_rate": 0.03},
    "fedadagrad": {"server_rate": 0.1},
    # Fifteen epochs in every home, or over all their data (6.2.4).
    "individual": {"local_steps": 240},
    "centralized": {"local_steps": 760, "server_rate": 0.001},
}
_FEKRI_METHODS = [
    "fedsgd",
    "fedprox",
    "fedadam",
    "fedyogi",
    "fedadagrad",
    "fedasync",
    "fednorm",
    "fedbuff",
]
_QUICK: dict[str, Any] = {"rounds": 40, "cohort": 4, "local_steps": 1, "validate_every": 10}


def forecaster_settings(
    method: str = DEFAULT_METHOD, preset: str = "default", **changes: Any
) -> ForecasterSettings:
    """A method's settings under a preset, with any `changes`.

    `paper` gives a method of both theses He's settings, or Fekri's if the architecture is `lstm`.
    """
    check_preset(preset)
    settings, own = _OURS, _OUR_CHANGES.get(method, {})
    if preset == "paper" and method != DEFAULT_METHOD:
        fekri = method in _FEKRI_METHODS or changes.get("architecture") == "lstm"
        settings, own = (
            (_FEKRI, _FEKRI_CHANGES.get(method, {})) if fekri else (ForecasterSettings(), {})
        )
    elif changes.get("epsilon", math.inf) < math.inf:
        own = own | _PRIVATE | ({"server_rate": 0.01} if method == DEFAULT_METHOD else {})
    return dataclasses.replace(settings, **own | (_QUICK if preset == "quick" else {}) | changes)
