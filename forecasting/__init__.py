"""Forecast models, and trained forecasters."""

from meterax.common.data.windows import Window, gather_window
from meterax.forecasting.appliances.forecaster import ApplianceForecaster
from meterax.forecasting.appliances.seq2seq import Seq2Seq
from meterax.forecasting.base import Prediction
from meterax.forecasting.cnn import CNN
from meterax.forecasting.dayahead.fitting import FittedDayAhead, fit_dayahead
from meterax.forecasting.dayahead.forecaster import DayAheadForecaster
from meterax.forecasting.dayahead.networks.aligned import AlignedNet
from meterax.forecasting.dayahead.networks.encoder_decoder import EncoderDecoder
from meterax.forecasting.dayahead.networks.informer import Informer
from meterax.forecasting.dayahead.networks.weighting import Weighted
from meterax.forecasting.dayahead.settings import DayAheadSettings, dayahead_settings
from meterax.forecasting.fcn import FCN
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.lstm import CalendarLSTM
from meterax.forecasting.online.forecaster import OnlineForecaster, start_online
from meterax.forecasting.online.network import NormalizedLSTM
from meterax.forecasting.online.settings import OnlineSettings, online_settings
from meterax.forecasting.online.stream import Stream
from meterax.forecasting.pools.pooled_lstm import PooledLSTM
from meterax.forecasting.pools.stacked_lstm import StackedLSTM
from meterax.forecasting.pools.varde import VaRDE
from meterax.forecasting.profile_net import ProfileNet
from meterax.forecasting.scales import Scale, measure_scale
from meterax.forecasting.store import load_forecaster, save_forecaster

__all__ = [
    "CNN",
    "FCN",
    "AlignedNet",
    "ApplianceForecaster",
    "CalendarLSTM",
    "DayAheadForecaster",
    "DayAheadSettings",
    "EncoderDecoder",
    "FittedDayAhead",
    "Forecaster",
    "Informer",
    "NormalizedLSTM",
    "OnlineForecaster",
    "OnlineSettings",
    "PooledLSTM",
    "Prediction",
    "ProfileNet",
    "Scale",
    "Seq2Seq",
    "StackedLSTM",
    "Stream",
    "VaRDE",
    "Weighted",
    "Window",
    "dayahead_settings",
    "fit_dayahead",
    "gather_window",
    "load_forecaster",
    "measure_scale",
    "online_settings",
    "save_forecaster",
    "start_online",
]
