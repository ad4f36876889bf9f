"""MAML for any loss, T-MAML for new homes, and temporal data pooling."""

from meterax.meta.coldstart.fitting import fit_coldstart
from meterax.meta.coldstart.settings import ColdStartSettings, coldstart_settings
from meterax.meta.maml import MAML, Episode
from meterax.meta.pooling.fitting import FittedPools, fit_pooling
from meterax.meta.pooling.settings import PoolingSettings, pooling_settings

__all__ = [
    "MAML",
    "ColdStartSettings",
    "Episode",
    "FittedPools",
    "PoolingSettings",
    "coldstart_settings",
    "fit_coldstart",
    "fit_pooling",
    "pooling_settings",
]
