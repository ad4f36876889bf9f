"""How the library tells a user what is wrong."""

import contextlib
import re
from collections.abc import Iterable, Iterator

_FLAG = re.compile(r"(?<![\w/.\\-])--([a-z][a-z_]+)\b(?![./-]\w)(=[\w.:/-]*\w)?")
# What a library user does in place of a flag that is no argument of the same name.
_IN_PYTHON = {
    "data": "paths",
    "meters": "Readings.select",
    "plugin": "imported module",
    "weather_timezone": "timezone",
    "nocumulative": "cumulative=False",
    "noisolate_meters": "isolate_meters=False",
}
_commands_running = 0


class _Message(Exception):
    """Messages name settings as flags. Unless a command is running, they become arguments."""

    def __init__(self, message: object = "", *more: object) -> None:
        plain = isinstance(message, str) and not _commands_running
        super().__init__(_FLAG.sub(_as_argument, str(message)) if plain else message, *more)


class MeteraxError(_Message, ValueError):
    """Bad input. The message names the cause and the remedy; commands print it and stop."""


class MeteraxWarning(_Message, UserWarning):
    """Something was left out or assumed. Commands print it and go on."""


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Inside, a command is running."""
    global _commands_running
    _commands_running += 1
    try:
        yield
    finally:
        _commands_running -= 1


def _as_argument(flag: re.Match[str]) -> str:
    name, value = flag[1], flag[2] or ""
    if name == "step" and value:
        return f"resample(readings, '{value[1:]}')"
    return _IN_PYTHON.get(name, name) + value


def name_some(names: Iterable[str], most: int = 8) -> str:
    """Names for a message: the first few, and how many more there are."""
    listed = list(names)
    return ", ".join(listed[:most]) + f" and {len(listed) - most} more" * (len(listed) > most)
