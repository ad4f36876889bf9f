"""Names the methods of disaggregation, and defines their settings and presets."""

import dataclasses
from typing import Any

import pandas as pd

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_choice, check_preset, setting
from meterax.federated.recipe import OptionalFederation
from meterax.nilm.networks import (
    BASELINES,
    ENCODERS,
    SGN,
    DisaggregationNetwork,
    MATNilm,
)

DEFAULT_METHOD = "matnilm"

_TOKEN = pd.Timedelta(seconds=48)


@dataclasses.dataclass(frozen=True, kw_only=True)
class DisaggregatorSettings(OptionalFederation):
    """A window's sizes are in tokens, so that they span about the same time at any step."""

    shared: bool = setting(True, "One network for all appliances, or else SGN's two for each.")
    baseline: str = setting("none", "A network in place of those.", choices=("none", *BASELINES))
    encoder: str = setting("dilated", "The encoder of the mains.", choices=tuple(ENCODERS))
    temporal: bool = setting(True, "Attention over time.")
    across: bool = setting(True, "Attention over the appliances.")
    units: int = setting(32, "Hidden units of each layer; an even number.", positive=True)
    feed_forward: int = setting(0, "Hidden units of the feed-forward layers; 0 for twice --units.")
    layers: int = setting(2, "Layers of the LSTM encoder.", positive=True)
    blocks: int = setting(1, "Attention blocks of the decoder.", positive=True)
    patch: int = setting(0, "Readings in a token; 0 for as many as make 48 seconds.")
    window: int = setting(64, "Tokens that a window estimates.", positive=True)
    context: int = setting(32, "Tokens of context on each side of a window.")
    edges: bool = setting(True, "Read jumps and compressed levels, not the mains alone.")
    shortcut: bool = setting(True, "Give the output layers a linear path beside the hidden one.")
    on_watts: float = setting(0.0, "An appliance is on above this; 0 for 4% of its high power.")
    labelled_days: float = setting(0.0, "Learn windows of so many days of one home; 0 for all.")
    augment: float = setting(0.7, "Chance that a pooled cycle replaces an appliance.", most=1)
    chances: str = setting("", "That chance for single appliances, as in fridge=0.6,kettle=0.1.")
    copies: str = setting(
        "none",
        "Add fixed synthetic copies of the training days.",
        choices=("none", "kong", "rafiq"),
    )
    sigma: float = setting(0.4, "Deviation of the factors that scale a cycle.")
    warp: float = setting(0.7, "How unevenly the stages of a cycle are scaled; 0 for evenly.")
    mix: float = setting(0.5, "Chance of each of three other distractors.", most=1)
    prior: float = setting(0.5, "How far to undo the augmented share of being on.", most=1)
    loss: str = setting(
        "mae", "Loss of the power; mae also gates it by the likelier state.", choices=("mae", "mse")
    )
    steps: int = setting(8000, "Training steps, at most.", positive=True)
    batch_size: int = setting(16, "Windows in a step.", positive=True)
    optimizer: str = setting("muon", "The optimiser.", choices=("muon", "adam"))
    rate: float = setting(0.015, "Learning rate of the optimiser.", positive=True)
    anneal: bool = setting(True, "Lower the learning rate along a cosine.")
    validate_every: int = setting(400, "Steps between validations.", positive=True)
    patience: int = setting(8, "Stop after this many validations without a gain.", positive=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.federated and (self.labelled_days or self.copies != "none"):
            raise MeteraxError(
                "--labelled_days and --copies learn from chosen days of one home, so they cannot "
                "be used with --federated."
            )
        if self.units % 2:
            raise MeteraxError(f"--units must be even, for two heads, not {self.units}.")
        _ = self.own_chances  # It checks them.

    @property
    def own_chances(self) -> dict[str, float]:
        pairs = [pair.partition("=") for pair in self.chances.split(",") if pair]
        found = {name.strip(): float(pd.to_numeric(x, errors="coerce")) for name, _, x in pairs}
        if not all(0 <= chance <= 1 for chance in found.values()):
            raise MeteraxError(f"--chances takes NAME=CHANCE from 0 to 1, not {self.chances}.")
        return found


METHODS: dict[str, dict[str, Any]] = {
    "matnilm": {},
    "mat_conv": {"encoder": "conv"},
    "mat_lstm": {"encoder": "lstm"},
    "sgn_conv": {"encoder": "conv", "shared": False, "units": 12},
    "sgn_lstm": {"encoder": "lstm", "shared": False, "units": 12, "layers": 1},
    "ldwa": {"baseline": "ldwa", "units": 12},
    "vma": {"baseline": "vma"},
}
_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "quick": {"units": 8, "window": 16, "context": 4, "steps": 300, "validate_every": 100},
    # 864 readings in and 64 out. A day at 3 s has 450 such windows, some 15 batches.
    "paper": {"layers": 5, "blocks": 3, "patch": 1, "context": 400, "units": 32, "on_watts": 15.0}
    | {"edges": False, "shortcut": False, "mix": 0.0, "prior": 0.0, "loss": "mse", "anneal": False}
    | {
        "warp": 0.0,
        "optimizer": "adam",
        "rate": 0.001,
        "batch_size": 32,
        "sigma": 0.2,
        "augment": 0.3,
    }
    | {"steps": 100_000, "validate_every": 100, "patience": 30},
}
# As in the authors' code, which is wider than the thesis says, and attends over all 864 readings.
_PAPER_MAT_CONV: dict[str, Any] = {
    "encoder": "local",
    "units": 64,
    "feed_forward": 1024,
    "window": 864,
    "context": 0,
}


def disaggregator_settings(
    method: str = DEFAULT_METHOD, preset: str = "default", **changes: Any
) -> DisaggregatorSettings:
    """Returns a method's settings under a preset, with `changes`."""
    check_preset(preset)
    check_choice("method", method, METHODS)
    own = _PAPER_MAT_CONV if (method, preset) == ("mat_conv", "paper") else {}
    changes = DisaggregatorSettings.with_defaults(changes)
    return DisaggregatorSettings(**METHODS[method] | _PRESETS[preset] | own | changes)


def build_network(
    settings: DisaggregatorSettings, appliances: int, step: pd.Timedelta
) -> DisaggregationNetwork:
    names = "encoder", "units", "layers", "window", "context", "edges"
    sizes: dict[str, Any] = {name: getattr(settings, name) for name in names}
    sizes["patch"] = settings.patch or min(max(round(_TOKEN / step), 1), 64)
    if settings.baseline in BASELINES:
        return BASELINES[settings.baseline](appliances, **sizes)
    if not settings.shared:
        return SGN(appliances, **sizes)
    decoder = "blocks", "temporal", "across", "shortcut", "feed_forward"
    return MATNilm(appliances, **sizes, **{name: getattr(settings, name) for name in decoder})


def idle_settings(method: str, s: DisaggregatorSettings) -> dict[str, object]:
    """Says of groups of settings whether they have no effect."""
    return s.idle() | {
        "client_optimizer client_rate gradient_clip": True,
        "prior patience validate_every": s.private,
        "temporal across blocks shortcut feed_forward": s.baseline != "none" or not s.shared,
        "shared encoder": s.baseline != "none",
        "layers": s.baseline != "none" or s.encoder != "lstm",
        "chances sigma warp mix prior": not s.augment,
    }
