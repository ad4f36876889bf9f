"""Disaggregates the mains into appliances (Xiong, chapter 5)."""

from meterax.nilm.disaggregator import Disaggregator, load_disaggregator, save_disaggregator
from meterax.nilm.networks import SGN, MATNilm
from meterax.nilm.settings import DisaggregatorSettings, disaggregator_settings
from meterax.nilm.training import FittedDisaggregator, fit_disaggregator

__all__ = [
    "SGN",
    "Disaggregator",
    "DisaggregatorSettings",
    "FittedDisaggregator",
    "MATNilm",
    "disaggregator_settings",
    "fit_disaggregator",
    "load_disaggregator",
    "save_disaggregator",
]
