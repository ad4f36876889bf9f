"""Day-ahead forecasters on disk."""

import dataclasses
from pathlib import Path

from meterax.common.store import models
from meterax.forecasting.dayahead.forecaster import DayAheadForecaster
from meterax.forecasting.dayahead.inputs import Inputs
from meterax.forecasting.dayahead.settings import DayAheadSettings
from meterax.forecasting.dayahead.task import Task

KIND = "day-ahead forecaster"


def save_dayahead(
    forecaster: DayAheadForecaster, folder: str | Path, overwrite: bool = False
) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    description = dataclasses.asdict(forecaster.task) | {"timezone": forecaster.timezone}
    arrays = {"members": forecaster.members, "band": forecaster.band}
    models.save(
        folder, KIND, description, arrays | {"correction": forecaster.correction or {}}, overwrite
    )


def load_dayahead(folder: str | Path) -> DayAheadForecaster:
    """Reads a saved day-ahead forecaster, or the one in a run folder."""
    description, arrays = models.load(folder, KIND)
    task = Task(
        DayAheadSettings(**description["settings"]),
        Inputs(**description["inputs"]),
        description["fixed"] and tuple(description["fixed"]),
    )
    return DayAheadForecaster(
        task, arrays["members"], arrays["band"], arrays.get("correction"), description["timezone"]
    )
