"""Forecast models, and trained forecasters."""

from meterax.forecasting.appliances.forecaster import ApplianceForecaster
from meterax.forecasting.appliances.seq2seq import Seq2Seq
from meterax.forecasting.appliances.store import (
    load_appliance_forecaster,
    save_appliance_forecaster,
)
from meterax.forecasting.cnn import CNN
from meterax.forecasting.fcn import FCN
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.lstm import CalendarLSTM
from meterax.forecasting.pools.pooled_lstm import PooledLSTM
from meterax.forecasting.pools.stacked_lstm import StackedLSTM
from meterax.forecasting.pools.varde import VaRDE
from meterax.forecasting.profile_net import ProfileNet
from meterax.forecasting.store import load_forecaster, save_forecaster
from meterax.forecasting.transfer import Transfer

__all__ = [
    "CNN",
    "FCN",
    "ApplianceForecaster",
    "CalendarLSTM",
    "Forecaster",
    "PooledLSTM",
    "ProfileNet",
    "Seq2Seq",
    "StackedLSTM",
    "Transfer",
    "VaRDE",
    "load_appliance_forecaster",
    "load_forecaster",
    "save_appliance_forecaster",
    "save_forecaster",
]
