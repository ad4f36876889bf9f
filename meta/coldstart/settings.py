"""Names the methods of a cold start, and defines their settings and presets."""

import dataclasses
import math
from typing import Any

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_choice, check_preset, setting
from meterax.federated.recipe import RecipeSettings
from meterax.forecasting.networks.base import NETWORKS, Architecture

METHODS = ("tmaml", "federated_tmaml", "pretrained", "fedavg", "alone")
DEFAULT_METHOD = "tmaml"
FEDERATED_METHODS = ("federated_tmaml", "fedavg")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColdStartSettings(RecipeSettings):
    """Each field is a flag of `meterax coldstart`. Letters are those of He, 6.2."""

    architecture: Architecture = setting("fcn", "The forecast network.", choices=NETWORKS)
    units: int = setting(32, "Hidden units of each dense layer.", positive=True)
    lookback: int = setting(0, "Past readings that the network reads; 0 for a day, up to 96.")
    clock: bool = setting(True, "Give the network the time of day.")

    rounds: int = setting(4000, "Steps N of meta-training, or federated rounds.", positive=True)
    cohort: int = setting(10, "Homes M in each step or round.", positive=True)
    averaging: float = setting(
        0.0,
        "Average a federation's model over this last share of rounds; 0 for fedavg's 0.1.",
        most=1,
    )
    validate_every: int = setting(0, "Rounds between validations; 0 for a tenth of them.")
    batch_size: int = setting(64, "Pairs K in a support or query set.", positive=True)
    rehearse: bool = setting(True, "Cut a support set from --history_days days, scaled by them.")
    summed: bool = setting(False, "Sum losses over pairs and homes, instead of averaging them.")
    optimizer: str = setting("adam", "Optimiser of the outer loop.", choices=("adam", "sgd"))
    rate: float = setting(0.005, "Learning rate β of the outer loop.", positive=True)
    inner_steps: int = setting(5, "Steps J of the inner loop.")
    inner_rate: float = setting(
        0.3, "Learning rate α of the inner loop, and of fedavg.", positive=True
    )
    learn_rates: bool = setting(True, "Meta-learn a factor on α and ε for each weight.")
    first_order: bool = setting(False, "Leave out the second derivatives.")
    gradient_clip: float = setting(1.0, "Largest norm of a gradient; 0 for no limit.")
    clip_inner: bool = setting(True, "Apply that limit in the inner loop, and in fedavg, too.")
    transfer_steps: int = setting(5, "Fine-tuning steps W that a new home takes.")
    transfer_rate: float = setting(
        0.0, "Learning rate ε of fine-tuning; 0 to choose it by validation."
    )


# The thesis's β = ε = 0.1 cannot be meant for its summed losses: a sum over n pairs has a curvature
# of 2n along the output's bias, so any rate above 1/n diverges. Here β equals α, and validation
# chooses ε.
_PAPER: dict[str, Any] = {
    "lookback": 12,
    "clock": False,
    "batch_size": 12,
    "rehearse": False,
    "learn_rates": False,
    "summed": True,
    "optimizer": "sgd",
    "rate": 0.001,
    "inner_rate": 0.001,
    "gradient_clip": 0.0,
    "clip_inner": False,
}
# The baselines take plain steps, with no learned factor to rein them in.
_BASELINES: dict[str, Any] = {"inner_rate": 0.05}
# From random weights, five steps would learn nothing. Validation chooses the rate.
_ALONE: dict[str, Any] = {
    "transfer_steps": 200,
    "inner_rate": 0.05,
    "summed": False,
    "gradient_clip": 1.0,
}
_QUICK: dict[str, Any] = {"rounds": 200, "cohort": 4, "batch_size": 24, "units": 16}
# Many homes share the noise of a round, and each round spends some of ε.
_PRIVATE: dict[str, Any] = {"rounds": 300, "cohort": 100}


def coldstart_settings(
    method: str = DEFAULT_METHOD, preset: str = "default", **changes: Any
) -> ColdStartSettings:
    """Returns a method's settings under a preset, with `changes`."""
    check_preset(preset)
    own = {} if method.endswith("tmaml") else _BASELINES
    own = own | (_PRIVATE if changes.get("epsilon", math.inf) < math.inf else {})
    own = own | {"paper": _PAPER, "quick": _QUICK}.get(preset, {})
    own = own | (_ALONE if method == "alone" else {})
    settings = ColdStartSettings(**own | ColdStartSettings.with_defaults(changes))
    check_method(method, settings)
    return settings


def check_method(method: str, settings: ColdStartSettings) -> None:
    """Refuses a method that does not exist, or that cannot give the privacy that is asked for."""
    check_choice("method", method, METHODS)
    if settings.private and method not in FEDERATED_METHODS:
        raise MeteraxError(
            f"{method} reads the homes' readings in one place, so it cannot be used with "
            f"--epsilon. Choose from {', '.join(FEDERATED_METHODS)}."
        )


def idle_settings(method: str, s: ColdStartSettings) -> dict[str, object]:
    """Says of groups of settings whether they have no effect."""
    inner = method.endswith("tmaml")
    federated = method in FEDERATED_METHODS
    steps_in_homes = method == "federated_tmaml" and s.algorithm != "fedavg"
    return s.idle() | {
        "algorithm averaging faulty fault fault_seed": not federated,
        "client_optimizer client_rate": not steps_in_homes,
        "local_steps": not (steps_in_homes or method == "fedavg"),
        "optimizer rate": steps_in_homes,
        "inner_steps learn_rates first_order": not inner,
        "clip_inner": method in ("pretrained", "alone") or not s.gradient_clip,
        "rounds cohort optimizer rate rehearse": method == "alone",
        "optimizer rate rehearse transfer_steps transfer_rate": method == "fedavg",
    }
