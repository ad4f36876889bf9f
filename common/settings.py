"""Fields of frozen dataclasses that know their meaning and range, so that each can be a flag."""

import dataclasses
import sys
from collections.abc import Collection
from typing import Any

from meterax.common.errors import MeteraxError

PRESETS = ("default", "paper", "quick")


def setting(
    default: Any,
    meaning: str,
    positive: bool = False,
    most: float = sys.float_info.max,
    choices: Collection[str] = (),
) -> Any:
    """One of `choices`, or a number from 0, or above 0 if `positive`, up to `most`."""
    meaning += f" One of {', '.join(choices)}." if choices else ""
    metadata = {"help": meaning, "positive": positive, "most": most, "choices": choices}
    return dataclasses.field(default=default, metadata=metadata)


def check_settings(settings: Any) -> None:
    for field in dataclasses.fields(settings):
        name, value, rule = field.name, getattr(settings, field.name), field.metadata
        if rule["choices"]:
            check_choice(name, value, rule["choices"])
        elif not (0 <= value <= rule["most"] and (value or not rule["positive"])):
            lower = "above 0" if rule["positive"] else "at least 0"
            upper = f" and at most {rule['most']:g}" * (rule["most"] < sys.float_info.max)
            raise MeteraxError(f"--{name} must be a number {lower}{upper}, not {value}.")


def check_preset(preset: str) -> None:
    check_choice("preset", preset, PRESETS)


def check_choice(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise MeteraxError(f"There is no {what} '{value}'. Choose from {', '.join(choices)}.")


def check_horizon(horizon: int) -> None:
    if horizon < 1:
        raise MeteraxError(f"The horizon is at least 1 step, not {horizon}.")
