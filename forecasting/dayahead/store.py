"""Day-ahead forecasters on disk."""

import dataclasses
from typing import Any

from meterax.common.store import models
from meterax.forecasting.dayahead.forecaster import DayAheadForecaster
from meterax.forecasting.dayahead.inputs import Inputs
from meterax.forecasting.dayahead.settings import DayAheadSettings
from meterax.forecasting.dayahead.task import Task


def pack(forecaster: DayAheadForecaster) -> models.Packed:
    description = dataclasses.asdict(forecaster.task) | {"timezone": forecaster.timezone}
    arrays = {"members": forecaster.members, "band": forecaster.band}
    return description, arrays | {"correction": forecaster.correction or {}}


def unpack(description: Any, arrays: dict[str, Any]) -> DayAheadForecaster:
    task = Task(
        DayAheadSettings(**description["settings"]),
        Inputs(**description["inputs"]),
        description["fixed"] and tuple(description["fixed"]),
    )
    return DayAheadForecaster(
        task, arrays["members"], arrays["band"], arrays.get("correction"), description["timezone"]
    )
