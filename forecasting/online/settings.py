"""Defines the settings of online learning, and their presets."""

import dataclasses
from typing import Any

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_choice, check_preset, check_settings, setting

DEFAULT_METHOD = "adaptive"
METHODS = ("adaptive", "offline", "linear", "mlp", "passive_aggressive", "bagging", "knn")


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnlineSettings:
    """Fekri sets both thresholds by hand for each home. Here they are relative, and suit any."""

    lookback: int = setting(12, "Past readings that the model reads.", positive=True, most=100_000)
    profile: bool = setting(True, "Forecast a correction to the usual load at that time of day.")
    units: int = setting(16, "Hidden units of the LSTM layer.", positive=True, most=100_000)
    batch_size: int = setting(
        0, "Samples in a batch; 0 for a day's, up to 24, or 1 for a regressor.", most=100_000
    )
    epochs: int = setting(3, "Most passes over a batch and the replay buffer.", positive=True)
    lag: int = setting(1, "Epochs over which the early stop looks back.", positive=True, most=1000)
    least_gain: float = setting(0.99, "Stop when exp(loss − the loss --lag epochs ago) is above.")
    rate: float = setting(0.003, "Adam's learning rate at the start.", positive=True)
    weight_decay: float = setting(0.5, "Weight decay of AdamW.")
    ema_step: float = setting(0.1, "Step of the weights' moving average; 1 for none.", True, 1)
    buffer_size: int = setting(5, "Hard batches kept for replay; 0 for no buffer.", most=1000)
    buffer_threshold: float = setting(1.5, "A batch is hard above this multiple of the mean MAE.")
    spread: bool = setting(True, "A hard batch shares its weight among its passes, to add no bias.")
    lifespan: int = setting(5, "Batches after which a hard one is dropped.", positive=True)
    trials: int = setting(6, "Learning rates that a tuning tries; 0 for no tuning.", most=1000)
    held_out: bool = setting(True, "Judge a trial rate on targets that it has not learned.")
    tuning_threshold: float = setting(
        0.9, "A hard batch tunes if the mean MAE is above this multiple of the seven-day mean's."
    )
    tuning_step: float = setting(
        0.1, "Share of the way that tuning moves the rate to the best trial.", True, 1
    )
    least_rate: float = setting(0.0015, "Lowest learning rate that tuning tries.", positive=True)
    most_rate: float = setting(0.004, "Highest learning rate that tuning tries.", positive=True)
    steps: int = setting(1500, "Training steps of the offline LSTM.", positive=True)
    offline_rates: int = setting(
        1, "Learning rates around 0.005 from which each meter's offline LSTM chooses.", True
    )

    def __post_init__(self) -> None:
        check_settings(self)
        if self.least_rate > self.most_rate:
            raise MeteraxError("--least_rate must not be above --most_rate.")


_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "quick": {
        "units": 4,
        "lookback": 4,
        "batch_size": 6,
        "buffer_size": 2,
        "trials": 3,
        "steps": 60,
    },
    "paper": {"lookback": 24, "profile": False, "units": 64, "epochs": 10, "lag": 2, "trials": 10}
    | {
        "ema_step": 1.0,
        "batch_size": 5,
        "buffer_size": 10,
        "lifespan": 50,
        "rate": 0.001,
        "spread": False,
        "held_out": False,
        "weight_decay": 0.0,
        "tuning_step": 1.0,
        "least_rate": 1e-6,
        "most_rate": 0.2,
    },
}


def online_settings(
    method: str = DEFAULT_METHOD, preset: str = "default", **changes: Any
) -> OnlineSettings:
    """Returns a method's settings under a preset, with `changes`. All methods start alike."""
    check_preset(preset)
    check_choice("method", method, METHODS)
    return OnlineSettings(**_PRESETS[preset] | changes)


def idle_settings(method: str, s: OnlineSettings) -> dict[str, object]:
    """Says of groups of settings whether they have no effect."""
    fixed = method != "adaptive"
    return {
        "units": method not in ("adaptive", "offline"),
        "steps offline_rates": method != "offline",
        "epochs lag least_gain rate weight_decay ema_step buffer_size trials": fixed,
        "buffer_threshold spread": fixed,
        "lifespan": fixed or not s.buffer_size,
        "held_out tuning_threshold tuning_step least_rate most_rate": fixed or not s.trials,
    }
