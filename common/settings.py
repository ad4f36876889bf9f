"""Fields of frozen dataclasses that know their meaning and range, so that each can be a flag."""

import dataclasses
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from meterax.common.errors import MeteraxError, MeteraxWarning

PRESETS = ("default", "paper", "quick")


def setting(
    default: Any,
    meaning: str,
    positive: bool = False,
    most: float = sys.float_info.max,
    choices: Collection[str] = (),
) -> Any:
    """Declares a field that is one of `choices`, or a number from 0 up to `most`."""
    metadata = {"help": meaning, "positive": positive, "most": most, "choices": choices}
    return dataclasses.field(default=default, metadata=metadata)


def check_settings(settings: Any) -> None:
    for field in dataclasses.fields(settings):
        name, value, rule = field.name, getattr(settings, field.name), field.metadata
        if isinstance(field.default, str):
            # In the library, a network or an aggregator may stand in place of its name.
            named = isinstance(value, str) or not isinstance(rule["choices"], Mapping)
            if named and value != field.default and rule["choices"]:
                check_choice(name, value, rule["choices"])
        elif not is_traced(value) and not (
            0 <= value <= rule["most"] and (value or not rule["positive"])
        ):
            lower = "above 0" if rule["positive"] else "at least 0"
            upper = f" and at most {rule['most']:g}" * (rule["most"] < sys.float_info.max)
            raise MeteraxError(f"--{name} must be a number {lower}{upper}, not {value}.")


def is_traced(value: object) -> bool:
    """Says whether a number is an argument of a step that is being compiled, and so already
    checked.
    """
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def check_preset(preset: str) -> None:
    check_choice("preset", preset, PRESETS)


def check_choice(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        own = ", or give the --plugin that registers it" * hasattr(choices, "stored")
        raise MeteraxError(f"There is no {what} '{value}'. Choose from {', '.join(choices)}{own}.")


def check_horizon(horizon: int) -> None:
    if horizon < 1:
        raise MeteraxError(f"The horizon is at least 1 step, not {horizon}.")


def warn_unused(settings: object, names: Iterable[str], why: str, usual: object = None) -> None:
    """Names those of the settings that differ from the `usual` ones, or else from the defaults."""
    usual = usual or type(settings)
    if given := [f"--{n}" for n in names if getattr(settings, n) != getattr(usual, n)]:
        warnings.warn(f"Not used: {', '.join(given)}. {why}.", MeteraxWarning, 3)
