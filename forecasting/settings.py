"""The settings of federated forecasting, and their presets."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

from meterax.common.data.readings import QUANTITIES
from meterax.common.errors import MeteraxError
from meterax.common.settings import check_preset, setting
from meterax.federated.algorithms.sites import SITES
from meterax.federated.settings import FederatedSettings
from meterax.federated.trainer import ALGORITHMS
from meterax.forecasting.clusters import KMeans
from meterax.forecasting.networks.base import NETWORKS, Architecture

DEFAULT_METHOD = "profile"
# Sites run the default method between their exchanges, and share its starts and networks.
LIKE_DEFAULT = (DEFAULT_METHOD, SITES)
PRETRAINED, RANDOM = "pretrained", "random"
_FEWEST_ROUNDS, _MOST_ROUNDS = 100, 600


@dataclasses.dataclass(frozen=True, kw_only=True)
class ForecasterSettings(FederatedSettings):
    """Each field is a flag of `meterax federated`. The defaults follow He, 3.5.

    `architecture` may also be a `ForecastNetwork` or its class. Left empty, it is that of
    `init`, or else the method's own: `ProfileNet` for `profile`, and He's `fcn` for the others.
    """

    architecture: Architecture = setting("", "The forecast network.", choices=NETWORKS)
    init: str = setting(RANDOM, "The first weights: pretrained, random, or a saved model's folder.")
    rounds: int = setting(300, "Rounds of training; 0 for more of them the more data there is.")
    covariates: str = setting(
        "",
        "Columns to read beside temperature and sunshine, which must be known for the horizon too; "
        "or all; or none, not even those.",
    )
    country: str = setting("", "Whose weekend and public holidays to read, such as DE or AU-NSW.")
    quantity: str = setting(
        "", "What to forecast; by default load, or that of --init.", choices=QUANTITIES
    )
    refine: bool = setting(
        False, "Learn the validation days too, whatever the method and whatever they show."
    )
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
        if self.private and not self.rounds:
            raise MeteraxError("With --epsilon, the rounds cannot follow the data. Give --rounds.")

    def for_data(self, homes: int, days: float) -> Self:
        """Settles `rounds=0`, so that a home trains about once for each day of its readings.

        `days` is the sum over the homes. More rounds on little data would learn it by heart.
        """
        rounds = min(max(round(days / self.cohort_of(homes)), _FEWEST_ROUNDS), _MOST_ROUNDS)
        return dataclasses.replace(self, rounds=self.rounds or rounds)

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
    SITES: {"rounds": 2000, "local_steps": 1, "cohort": 18},
    # Every home trains in every round, and its best model comes early.
    "individual": {"rounds": 100, "validate_every": 10},
    "fedsgd": {"rounds": 2000, "local_steps": 1, "validate_every": 200, "server_rate": 0.05},
    "fedadagrad": {"server_rate": 0.03},
}
# Noise grows with the number of weights, and is shared by the cohort.
_PRIVATE: dict[str, Any] = {"units": 32, "rounds": 300, "cohort": 100, "averaging": 0.4}

# The default method's network learns more from each window than `ProfileNet`, and costs more.
_ANALOG: dict[str, Any] = {
    "architecture": "analog",
    "rounds": 500,
    "validate_every": 50,
    "server_rate": 0.002,
}
# Trained weights need few and small steps. Under privacy only their biases move.
_GOING_ON: dict[str, Any] = {
    "rounds": 200,
    "validate_every": 70,
    "server_rate": 0.0008,
    "averaging": 0.35,
}
_BY_DATA: dict[str, Any] = {"rounds": 0, "server_rate": 0.0004}
_GOING_ON_PRIVATELY: dict[str, Any] = {
    "units": 0,
    "rounds": 60,
    "batch_size": 8,
    "server_rate": 0.001,
}
_UPDATING: dict[str, Any] = {"rounds": 50, "validate_every": 25}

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
    "fedsgd": {"rounds": 150, "local_steps": 80, "server_rate": 0.3},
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
# The proximal term is zero in a client's first step.
_QUICK_CHANGES: dict[str, dict[str, Any]] = {"fedprox": {"local_steps": 2}}


def forecaster_settings(
    method: str = DEFAULT_METHOD, preset: str = "default", **changes: Any
) -> ForecasterSettings:
    """Returns a method's settings under a preset, with any `changes`.

    `paper` gives a method of both theses He's settings, or Fekri's if the architecture is `lstm`.
    """
    check_preset(preset)
    settings, own = _OURS, _OUR_CHANGES.get(method, {})
    registered: Mapping[str, Any] = ALGORITHMS[method].defaults if method in ALGORITHMS else {}
    if preset == "paper" and method not in LIKE_DEFAULT:
        fekri = method in _FEKRI_METHODS or changes.get("architecture") == "lstm"
        settings, own = (
            (_FEKRI, _FEKRI_CHANGES.get(method, {}))
            if fekri
            else (ForecasterSettings(architecture="fcn"), {})
        )
    elif changes.get("epsilon", math.inf) < math.inf:
        own = own | _PRIVATE | ({"server_rate": 0.01} if method in LIKE_DEFAULT else {})
    start = _start(method, changes)
    quick = _QUICK | _QUICK_CHANGES.get(method, {}) if preset == "quick" else {}
    chosen = {**own, **start, **registered, **quick, **changes}
    settings = dataclasses.replace(settings, **chosen)
    if method == SITES and not settings.rounds:
        raise MeteraxError("Sites agree on their rounds beforehand. Give --rounds above 0.")
    if method == SITES and "validate_every" not in changes:
        settings = dataclasses.replace(settings, validate_every=settings.site_rounds)
    # It is no field, so a copy with other values counts as given by the user in full.
    object.__setattr__(settings, "_source", (preset, changes))
    return settings


def idle_settings(method: str, settings: ForecasterSettings) -> dict[str, object]:
    """Says of groups of settings whether they have no effect. A plugin may read any of them."""
    adaptive = ("fedsgd", "fedadam", "fedyogi", "fedadagrad", "centralized", *LIKE_DEFAULT)
    readers = {
        "server_rate": adaptive,
        "mu": ("fedprox",),
        "mixing": ("afl", "fedasync", "hierarchical"),
        "staleness_decay": ("fedasync", "fedbuff"),
        "buffer_size": ("fedbuff",),
        "sync_every": ("hierarchical",),
        "clusters cluster_rate outlier_percentile": ("clustered", "hierarchical"),
        "ditto_pull": ("ditto",),
        "sites exchanges merge merge_rate": (SITES,),
    }
    plain = "fedavg", "fednorm", "scaffold", "individual"
    if method not in set(plain).union(*readers.values()):
        return {}
    idle: dict[str, object] = {names: method not in users for names, users in readers.items()}
    return idle | {"max_delay": not settings.delay}


def from_random(method: str, settings: ForecasterSettings) -> ForecasterSettings:
    """Returns the settings for a random start. The preset chooses what the user did not give."""
    if not hasattr(settings, "_source"):
        return dataclasses.replace(settings, init=RANDOM)
    preset, changes = settings._source
    return forecaster_settings(method, preset, **changes | {"init": RANDOM})


def _start(method: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Chooses the start. The default method takes the pretrained network unless told otherwise."""
    is_default, private = method in LIKE_DEFAULT, changes.get("epsilon", math.inf) < math.inf
    analog = is_default and changes.get("architecture", "analog") == "analog"
    init = changes.get("init", PRETRAINED if analog else RANDOM)
    found: dict[str, Any] = {"init": init}
    # From random weights, only a network as small as `ProfileNet` learns through privacy's noise.
    if analog and not private:
        found |= _ANALOG
    if init != RANDOM:
        found["architecture"] = "analog" if init == PRETRAINED else ""
        own = _GOING_ON_PRIVATELY if private else _GOING_ON
        found |= own if is_default else {"units": 0, "client_rate": 0.005, "server_rate": 0.0003}
    if init not in (RANDOM, PRETRAINED):
        found |= _UPDATING
    elif (init, method, private) == (PRETRAINED, DEFAULT_METHOD, False):
        found |= _BY_DATA
    return found
