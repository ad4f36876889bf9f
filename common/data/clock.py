"""Steps, stamps and the local clock."""

import re
import zoneinfo
from typing import TypeAlias

import numpy as np
import pandas as pd

from meterax.common.errors import MeteraxError

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)

Step: TypeAlias = str | pd.Timedelta
Stamp: TypeAlias = str | pd.Timestamp


def parse_step(step: Step) -> pd.Timedelta:
    """Reads a positive interval from text such as `15min` or `1h`."""
    parsed = pd.NaT
    if not isinstance(step, str):
        parsed = pd.Timedelta(step)
    elif match := re.fullmatch(r"\s*(\d*\.?\d+)\s*(ms|s|min|h|d)\s*", step.lower()):
        parsed = pd.Timedelta(float(match[1]), unit=match[2].replace("d", "D"))
    if pd.isna(parsed) or parsed <= pd.Timedelta(0):
        raise MeteraxError(f"'{step}' is not a step. Write one such as 30s, 15min, 1h or 1d.")
    return parsed


def format_step(step: pd.Timedelta) -> str:
    """Returns the shortest text that `parse_step` reads back."""
    for unit, size in (("d", DAY), ("h", HOUR), ("min", HOUR / 60), ("s", HOUR / 3600)):
        if step % size == pd.Timedelta(0):
            return f"{step // size}{unit}"
    return f"{step.total_seconds():g}s"


def parse_timezone(name: str) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise MeteraxError(
            f"'{name}' is not a time zone. Give an IANA name such as Europe/Zurich or UTC."
        ) from None


def localize(wall: pd.DatetimeIndex, like: pd.Timestamp) -> pd.DatetimeIndex:
    """Puts wall-clock stamps in the zone of `like`. A repeated time means its first occurrence."""
    first = np.ones(len(wall), bool)
    return wall.tz_localize(like.tz, ambiguous=first, nonexistent="shift_forward")


def day_start(stamp: pd.Timestamp, days_later: int = 0) -> pd.Timestamp:
    """Returns the first moment of a calendar day. Where the clock skips 00:00, that is 01:00."""
    wall = stamp.tz_localize(None).normalize() + days_later * DAY
    return localize(pd.DatetimeIndex([wall]), stamp)[0]


def parse_stamp(stamp: Stamp, like: pd.Timestamp) -> pd.Timestamp:
    """Reads an ISO 8601 stamp, on the clock of `like` unless it carries an offset."""
    try:
        parsed = pd.to_datetime(stamp, format="ISO8601")
    except ValueError:
        parsed = pd.NaT
    if pd.isna(parsed):
        raise MeteraxError(f"'{stamp}' is not a date. Write 2013-10-01 or 2013-10-01T06:00.")
    if parsed.tz is None:
        return localize(pd.DatetimeIndex([parsed]), like)[0]
    if like.tz is None:
        raise MeteraxError(
            f"'{stamp}' has an offset but the readings have no time zone. "
            "Drop the offset, or give --timezone."
        )
    return parsed.tz_convert(like.tz)


def grid(start: pd.Timestamp, step: pd.Timedelta, count: int) -> pd.DatetimeIndex:
    """Returns `count` stamps a step apart. A step of whole days follows the local calendar."""
    if step % DAY == pd.Timedelta(0):
        return localize(pd.date_range(start.tz_localize(None), periods=count, freq=step), start)
    return pd.date_range(start, periods=count, freq=step)


def steps_per_day(step: pd.Timedelta) -> int:
    if DAY % step != pd.Timedelta(0):
        raise MeteraxError(
            f"A day is not a whole number of {format_step(step)} steps. "
            "Give a --step that divides a day, such as 1h."
        )
    return DAY // step
