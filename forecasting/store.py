"""Forecasters of every kind on disk."""

from pathlib import Path
from typing import Any

from meterax.common.errors import MeteraxError
from meterax.common.store import folders, models
from meterax.forecasting import architectures
from meterax.forecasting.appliances import store as appliances
from meterax.forecasting.appliances.forecaster import ApplianceForecaster
from meterax.forecasting.dayahead import store as dayahead
from meterax.forecasting.dayahead.forecaster import DayAheadForecaster
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.online import store as online
from meterax.forecasting.online.forecaster import OnlineForecaster

AnyForecaster = Forecaster | ApplianceForecaster | DayAheadForecaster | OnlineForecaster

# These names are stored in saved models.
_KINDS: dict[str, tuple[type, Any]] = {
    "forecaster": (Forecaster, architectures),
    "appliance forecaster": (ApplianceForecaster, appliances),
    "day-ahead forecaster": (DayAheadForecaster, dayahead),
    "online forecaster": (OnlineForecaster, online),
}


def save_forecaster(forecaster: AnyForecaster, folder: str | Path, overwrite: bool = False) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    for kind, (of_type, form) in _KINDS.items():
        if isinstance(forecaster, of_type):
            description, arrays = form.pack(forecaster)
            return models.save(folder, kind, description, arrays, overwrite)
    raise MeteraxError(
        f"A {type(forecaster).__name__} is no forecaster. Of a training's result, give .forecaster."
    )


def load_forecaster(folder: str | Path) -> AnyForecaster:
    """Reads a saved forecaster of any kind, or the one in a run folder."""
    stored = folders.stored_kind(models.locate(folder))
    kind = stored if stored in _KINDS else "forecaster"
    return _KINDS[kind][1].unpack(*models.load(folder, kind))
