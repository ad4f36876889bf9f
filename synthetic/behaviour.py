"""Simulated weather, and when simulated people are at home and awake."""

from typing import NamedTuple

import numpy as np
import pandas as pd

_HOURS = np.arange(24) + 0.5

# Weekday activity of each kind of home: (hour, width in hours, height) of three peaks.
KINDS = {
    "commuter": ((7.0, 1.0, 0.7), (13.0, 3.0, 0.08), (19.5, 2.2, 1.2)),
    "family": ((7.3, 1.1, 1.0), (15.5, 2.5, 0.5), (19.0, 2.2, 1.4)),
    "retired": ((8.5, 1.5, 0.7), (12.5, 2.5, 0.6), (18.0, 2.2, 0.9)),
    "nightowl": ((11.0, 1.8, 0.4), (17.5, 2.5, 0.5), (22.5, 2.0, 1.0)),
}
_WEEKEND = ((9.0, 1.6, 0.8), (13.5, 3.0, 0.6), (19.0, 2.5, 1.0))


class Lives(NamedTuple):
    """A batch of homes.

    Attributes:
        kinds: their names.
        activity: [homes, days, 24], about 1 at a usual evening's peak and near 0 at night.
        at_home: [homes, days], False on trips.
    """

    kinds: list[str]
    activity: np.ndarray
    at_home: np.ndarray


def temperature(rng: np.random.Generator, dates: pd.DatetimeIndex) -> np.ndarray:
    """[days, 24] in °C: the season, spells of a few days, and the time of day."""
    season = 15 - 8 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 20) / 365.25)
    daily = season + 3 * wander(rng, (len(dates),), memory=0.7)
    smooth = np.interp(np.arange(daily.size * 24) / 24 - 0.5, np.arange(daily.size), daily)
    return smooth.reshape(-1, 24) + 4 * np.cos(2 * np.pi * (_HOURS - 15) / 24)[None]


def draw_lives(
    rng: np.random.Generator, homes: int, dates: pd.DatetimeIndex, drift: float
) -> Lives:
    days = len(dates)
    kind = rng.integers(len(KINDS), size=homes)
    weekday = np.array(list(KINDS.values()))[kind]
    free = 0.7 * np.array(_WEEKEND) + 0.3 * weekday
    peaks = np.where((dates.day_of_week >= 5)[None, :, None, None], free[:, None], weekday[:, None])
    hour, width, height = np.moveaxis(peaks, -1, 0)

    changed = drift * (np.arange(days) >= rng.uniform(0.3, 0.9, (homes, 1)) * days)[..., None]
    hour = hour + rng.normal(0, 0.8, (homes, 1, 3)) + rng.normal(0, 0.6, (homes, days, 3))
    hour += changed * rng.normal(0, 1.5, (homes, 1, 1))
    height = height * rng.lognormal(0, 0.45, (homes, 1, 1)) * rng.lognormal(0, 0.3, (homes, 1, 3))
    height *= rng.lognormal(-0.1, 0.45, (homes, days, 3))
    height *= np.exp(0.2 * wander(rng, (homes, days), memory=0.85))[..., None]
    height *= 1.5 ** (changed * rng.choice([-1, 1], (homes, 1, 1)))

    apart = (_HOURS - hour[..., None] + 12) % 24 - 12
    activity = np.sum(height[..., None] * np.exp(-0.5 * (apart / width[..., None]) ** 2), axis=2)
    at_home = wander(rng, (homes, days), memory=0.85) < 1.7
    return Lives([list(KINDS)[k] for k in kind], (activity + 0.02) * at_home[..., None], at_home)


def wander(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """A stationary AR(1) process of variance 1 along the last axis."""
    from scipy.signal import lfilter

    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks)
