"""Simulated weather of a random place, from the Alps to the subtropics."""

from typing import NamedTuple

import numpy as np

from meterax.synthetic.behaviour import wander


class Weather(NamedTuple):
    """Arrays [days, steps], from midnight.

    Attributes:
        temperature: in °C.
        sunshine: irradiance, as a share of that under a clear sky with the sun overhead.
    """

    temperature: np.ndarray
    sunshine: np.ndarray


def draw_weather(rng: np.random.Generator, days: int, per_day: int) -> Weather:
    """From a random day of the year. Clouds dim the sun and narrow the day's temperature range."""
    time = (np.arange(days * per_day).reshape(days, -1) + 0.5) / per_day
    summer = np.cos(2 * np.pi * (time / 365.25 + rng.random()))

    def spells(hours_apart: float, memory: float) -> np.ndarray:
        knots = np.arange(0, days + 1, hours_apart / 24)
        return np.interp(time, knots, wander(rng, knots.shape, memory))

    cloudiness = rng.uniform(-2.5, 1) - 0.5 * summer + 1.6 * spells(12, 0.6) + spells(1, 0.6) / 2
    clear = 1 - 0.88 / (1 + np.exp(-cloudiness))
    latitude, declination = np.radians(rng.uniform(28, 56)), np.radians(23.4) * summer
    hour_angle = 2 * np.pi * (time - rng.uniform(11.3, 13.7) / 24)
    height = np.sin(latitude) * np.sin(declination)
    height += np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    sunshine = np.maximum(height, 0) ** 1.2 * clear

    season = 35 - 0.55 * np.degrees(latitude) + rng.normal(0, 2) + rng.uniform(5, 12) * summer
    fronts = rng.uniform(2, 4) * spells(24, rng.uniform(0.65, 0.85)) + spells(5, 0.6)
    warmed = lagged(sunshine, rng.uniform(2, 5))
    by_day = rng.uniform(8, 20) * (warmed - lagged(warmed, 72))
    temperature = season + fronts + by_day + 0.3 * spells(1, 0.5)
    return Weather(temperature, sunshine)


def lagged(values: np.ndarray, hours: float) -> np.ndarray:
    """Values [days, steps], as a body with this time constant follows them."""
    from scipy.signal import lfilter

    memory, first = np.exp(-24 / values.shape[1] / hours), values[0].mean()
    return first + lfilter([1 - memory], [1, -memory], values.ravel() - first).reshape(values.shape)
