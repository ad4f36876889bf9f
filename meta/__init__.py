"""Provides MAML for any loss, T-MAML for new homes, and temporal data pooling."""

from meterax.meta.coldstart.settings import ColdStartSettings, coldstart_settings
from meterax.meta.coldstart.training import fit_coldstart
from meterax.meta.maml import MAML, Episode, MetaLearning
from meterax.meta.pooling.networks import PooledLSTM, VaRDE
from meterax.meta.pooling.settings import PoolingSettings, pooling_settings
from meterax.meta.pooling.training import FittedPools, fit_pooling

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
