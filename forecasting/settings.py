"""The settings of federated forecasting, and their presets."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from meterax.common.settings import check_preset, setting
from meterax.federated.settings import FederatedSettings
from meterax.federated.trainer import ALGORITHMS
from meterax.forecasting.kmeans import KMeans
from meterax.forecasting.networks.base import NETWORKS, Architecture

DEFAULT_METHOD = "profile"


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecasterSettings(FederatedSettings):
    """Each field is a flag of `meterax federated`. The defaults follow He, 3.5.

    `architecture` may also be a `ForecastNetwork` or its class. Left empty, it is the method's own:
    that of the same name for `profile`, and He's `fcn` for the others.
    """

    architecture: Architecture = setting("", "The forecast network.", choices=NETWORKS)
    units: int = setting(0, "Hidden units of the network's first layer; 0 for its usual width.")
    batch_size: int = setting(32, "Windows in a batch; 0 to suit the horizon.")
    clusters: int = setting(3, "Number K of clusters of homes.", positive=True)
    cluster_rate: float = setting(1.0, "Learning rate α of federated K-means.", positive=True)
    outlier_percentile: float = setting(
        80.0, "Percentile of the distance to a centroid above which a day is not clustered."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.kmeans  # It checks its own ranges.

    @property
    def kmeans(self) -> KMeans:
        return KMeans(self.clusters, self.cluster_rate, percentile=self.outlier_percentile)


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
    registered: Mapping[str, Any] = ALGORITHMS[method].defaults if method in ALGORITHMS else {}
    if preset == "paper" and method != DEFAULT_METHOD:
        fekri = method in _FEKRI_METHODS or changes.get("architecture") == "lstm"
        settings, own = (
            (_FEKRI, _FEKRI_CHANGES.get(method, {}))
            if fekri
            else (ForecasterSettings(architecture="fcn"), {})
        )
    elif changes.get("epsilon", math.inf) < math.inf:
        own = own | _PRIVATE | ({"server_rate": 0.01} if method == DEFAULT_METHOD else {})
    quick = _QUICK if preset == "quick" else {}
    return dataclasses.replace(settings, **{**own, **registered, **quick, **changes})
