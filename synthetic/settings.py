"""Defines the settings of R-GAN (Fekri, chapter 4) and their presets. A method picks features."""

import dataclasses
from typing import Any

from meterax.common.errors import MeteraxError
from meterax.common.settings import check_preset, check_settings, setting

DEFAULT_METHOD = "core"
METHODS = ("core", "arima", "fourier", "arima_fourier")


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneratorSettings:
    """`ranks`, `energy` and `ema_step` go beyond the thesis."""

    features: str = setting(
        DEFAULT_METHOD, "Features that the GAN learns beside the readings.", choices=METHODS
    )
    window: int = setting(60, "Readings in a sample.", positive=True)
    units: int = setting(32, "Hidden units of each LSTM layer.", positive=True)
    layers: int = setting(2, "LSTM layers of the generator, and of the critic.", positive=True)
    ranks: bool = setting(True, "Scale partly by rank, which tames spikes; else by min and max.")
    steps: int = setting(1500, "Training steps of the generator.", positive=True)
    critic_steps: int = setting(
        1, "Steps of the critic before each of the generator's.", positive=True
    )
    batch_size: int = setting(32, "Real windows in a step.", positive=True)
    rate: float = setting(0.003, "Adam's learning rate.", positive=True)
    anneal: bool = setting(True, "Lower the learning rate along a cosine.")
    penalty: float = setting(10.0, "Weight of the critic's gradient penalty.")
    energy: float = setting(10.0, "Weight of the energy score in the generator's loss.")
    ema_step: float = setting(0.02, "Step of the generator's moving average; 1 for none.", True, 1)
    proposals: int = setting(
        8, "Proposals of a Metropolis-Hastings chain; 1 for no chain.", positive=True
    )
    forecaster_steps: int = setting(1500, "Training steps of TRTR's forecaster.", positive=True)

    def __post_init__(self) -> None:
        check_settings(self)
        if self.window < 4:
            raise MeteraxError(f"--window must be at least 4, not {self.window}.")


_PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "quick": {"window": 12, "units": 8, "layers": 1, "steps": 150, "batch_size": 16}
    | {"rate": 0.01, "ema_step": 0.1, "proposals": 3, "forecaster_steps": 100},
    # 1,500 passes over the UCI home's 460 windows.
    "paper": {"units": 128, "ranks": False, "steps": 7000, "critic_steps": 5, "batch_size": 100}
    | {"rate": 2e-6, "anneal": False, "energy": 0.0, "ema_step": 1.0},
}


def generator_settings(
    method: str = DEFAULT_METHOD, preset: str = "default", **changes: Any
) -> GeneratorSettings:
    """Returns a method's settings under a preset, with `changes`."""
    check_preset(preset)
    return GeneratorSettings(**_PRESETS[preset] | dict[str, Any](features=method) | changes)
