"""Load super-resolution: finer readings than the meter recorded (after He, chapters 4 and 5)."""

from meterax.lsr.cells import Cells
from meterax.lsr.fitting import FittedUpsampler, fit_federated_upsampler, fit_upsampler
from meterax.lsr.networks.arbitrary import ArbitraryNet, ContinuousNet
from meterax.lsr.networks.cascade import CascadeNet
from meterax.lsr.networks.fusion import FusionNet
from meterax.lsr.pretrained import pretrained_upsampler
from meterax.lsr.settings import FederatedUpsamplerSettings, UpsamplerSettings, upsampler_settings
from meterax.lsr.upsampler import Upsampler, load_upsampler, save_upsampler

__all__ = [
    "ArbitraryNet",
    "CascadeNet",
    "Cells",
    "ContinuousNet",
    "FederatedUpsamplerSettings",
    "FittedUpsampler",
    "FusionNet",
    "Upsampler",
    "UpsamplerSettings",
    "fit_federated_upsampler",
    "fit_upsampler",
    "load_upsampler",
    "pretrained_upsampler",
    "save_upsampler",
    "upsampler_settings",
]
