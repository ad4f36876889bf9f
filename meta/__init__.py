"""MAML for any loss, T-MAML for new homes, and temporal data pooling."""

from meterax.meta.coldstart.fitting import fit_coldstart
from meterax.meta.coldstart.settings import ColdStartSettings, coldstart_settings
from meterax.meta.maml import MAML, Episode, MetaLearning
from meterax.meta.pooling.fitting import FittedPools, fit_pooling
from meterax.meta.pooling.networks import PooledLSTM
from meterax.meta.pooling.settings import PoolingSettings, pooling_settings
from meterax.meta.pooling.varde import VaRDE

__all__ = [
    "MAML",
    "ColdStartSettings",
    "Episode",
    "FittedPools",
    "MetaLearning",
    "PooledLSTM",
    "PoolingSettings",
    "VaRDE",
    "coldstart_settings",
    "fit_coldstart",
    "fit_pooling",
    "pooling_settings",
]
