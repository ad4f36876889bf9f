"""Estimates finer readings than the meter recorded (after He, chapters 4 and 5)."""

from meterax.lsr.cascade import CascadeNet
from meterax.lsr.chunks import sample_key
from meterax.lsr.contrastive import FusionNet
from meterax.lsr.networks import ArbitraryNet, Cells, ContinuousNet
from meterax.lsr.settings import FederatedUpsamplerSettings, UpsamplerSettings, upsampler_settings
from meterax.lsr.training import FittedUpsampler, fit_federated_upsampler, fit_upsampler
from meterax.lsr.upsampler import Upsampler, load_upsampler, pretrained_upsampler, save_upsampler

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
    "sample_key",
    "save_upsampler",
    "upsampler_settings",
]
