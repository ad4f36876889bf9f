"""Forecasters of every kind on disk."""

import typing
from pathlib import Path

from meterax.common.store.models import load_model, save_model
from meterax.forecasting.appliances.forecaster import ApplianceForecaster
from meterax.forecasting.dayahead.forecaster import DayAheadForecaster
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.online.forecaster import OnlineForecaster

AnyForecaster = Forecaster | ApplianceForecaster | DayAheadForecaster | OnlineForecaster


def save_forecaster(forecaster: AnyForecaster, folder: str | Path, overwrite: bool = False) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    save_model(forecaster, folder, overwrite, *typing.get_args(AnyForecaster))


def load_forecaster(folder: str | Path) -> AnyForecaster:
    """Reads a saved forecaster of any kind, or the one in a run folder."""
    return load_model(folder, *typing.get_args(AnyForecaster))
