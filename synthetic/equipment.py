"""Simulated loads to add to a home's: heating, cooling, hot water, a car and solar panels.

Each call draws one installation, with sizes and habits of its own, and gives kW [days, steps] from
midnight. `homes` asks for the mean of so many homes, in which one home's whims average out.
"""

import numpy as np

from meterax.synthetic.appliances import Pulses
from meterax.synthetic.behaviour import wander
from meterax.synthetic.weather import Weather, lagged


def heating(rng: np.random.Generator, weather: Weather, homes: int = 1) -> np.ndarray:
    """A heat pump, radiators, or a storage heater that charges at night."""
    inertia = rng.uniform(0.1, 0.9)
    felt = (1 - inertia) * lagged(weather.temperature, rng.uniform(0.3, 5))
    felt += inertia * lagged(weather.temperature, rng.uniform(8, 50))
    felt += rng.uniform(0, 8) * lagged(weather.sunshine, 3)
    cold = _above(rng.normal(15, 2.5) - felt, softness=1 if homes == 1 else 2.5)
    # A heat pump loses efficiency in the cold.
    need = cold * (1 + rng.uniform(0, 0.05) * cold) / 25 * _whims(rng, felt.shape, homes)
    kw = rng.lognormal(np.log(2.5), 0.7)
    if rng.random() < 0.2:
        hours = np.minimum(rng.uniform(5, 10) * need.mean(1), 9)
        start = rng.uniform(21, 26) + rng.choice([0, 1]) * (7 - hours)
        stored = _daily_runs(start, hours, 2 * kw, felt.shape[1])
        return stored if homes == 1 else lagged(stored, 1)
    return kw * _thermostat(rng, need, homes)


def cooling(rng: np.random.Generator, weather: Weather, homes: int = 1) -> np.ndarray:
    felt = lagged(weather.temperature + rng.uniform(0, 5) * weather.sunshine, rng.uniform(0.5, 4))
    felt += rng.uniform(0, 0.5) * (lagged(felt, 30) - felt)
    need = _above(felt - rng.normal(23, 3), softness=1 if homes == 1 else 2) / rng.uniform(6, 14)
    need *= _whims(rng, felt.shape, homes)
    return rng.lognormal(np.log(2), 0.5) * _thermostat(rng, need, homes)


def hot_water(rng: np.random.Generator, days: int, per_day: int) -> np.ndarray:
    """A tank that a timer or the grid switches on once or twice a day, until it is hot."""
    kw, load = rng.uniform(1.5, 6), np.zeros((days, per_day))
    for earliest, latest in [(21, 28), (9, 18)][: rng.choice([1, 1, 2])]:
        use = rng.choice([0.03, 0.1, 0.2, 0.3, 0.5]) * wander(rng, (days,), rng.uniform(0, 0.6))
        hours = np.minimum(rng.lognormal(0.3, 0.5) * np.exp(use), 8)
        hours *= rng.random(days) > rng.choice([0, 0, 0, 0.05, 0.3])
        start = rng.integers(2 * earliest, 2 * latest) / 2
        starts = start + rng.choice([0, 0, 0, 0.1, 0.5]) * rng.normal(size=days)
        load += _daily_runs(starts, hours, kw, per_day)
    return load


def car(rng: np.random.Generator, days_off: np.ndarray, per_day: int) -> np.ndarray:
    """Charged on some days, on coming home or by a timer. `days_off` is [days]."""
    days, kw = len(days_off), rng.choice([2.3, 3.7, 7.4, 11])
    plugged = rng.random(days) < rng.uniform(0.15, 0.9) * np.where(days_off, rng.uniform(0.4, 1), 1)
    hours = plugged * np.minimum(rng.lognormal(np.log(rng.uniform(5, 18)), 0.5, days) / kw, 10)
    timed = rng.random() < 0.4
    start = np.full(days, rng.integers(22, 27)) if timed else rng.normal(19, 2, days)
    return _daily_runs(start, hours, kw, per_day)


def solar(rng: np.random.Generator, weather: Weather, homes: int = 1) -> np.ndarray:
    """Generation, with passing shadows and the inverter's limit."""
    shadows = np.exp(rng.uniform(0, 0.15) / homes**0.5 * rng.normal(size=weather.sunshine.shape))
    facing = 1 + rng.normal(0, 0.5) * np.linspace(-1, 1, weather.sunshine.shape[1])[None]
    share = np.clip(weather.sunshine * shadows * facing, 0, rng.uniform(0.7, 1.1))
    return rng.lognormal(np.log(3.5), 0.5) * share


def absences(rng: np.random.Generator, load: np.ndarray) -> np.ndarray:
    """The load [days, steps], fallen to its standby level during a few trips."""
    time, away = np.arange(load.size) / load.shape[1], np.zeros(load.size, bool)
    for start in rng.uniform(0, len(load), rng.integers(1, 6)):
        away |= (time > start) & (time < start + rng.lognormal(1.2, 0.8))
    standby = np.nanquantile(load, 0.15)
    return np.where(away.reshape(load.shape), np.minimum(load, standby), load)


def _above(degrees: np.ndarray, softness: float) -> np.ndarray:
    return softness * np.logaddexp(0, degrees / softness)


def _whims(rng: np.random.Generator, shape: tuple[int, ...], homes: int) -> np.ndarray:
    """A factor near 1 that wanders over hours and over days. Wind and the like remain in a sum."""
    size, hours = shape[0] * shape[1], 24 / shape[1]
    quick = wander(rng, (size,), np.exp(-hours / rng.uniform(1, 6))) * rng.uniform(0.03, 0.4)
    slow = wander(rng, (size,), np.exp(-hours / rng.uniform(15, 200))) * rng.uniform(0.03, 0.25)
    return np.exp((quick + slow) * np.sqrt(0.04 + 1 / homes)).reshape(shape)


def _spans(rng: np.random.Generator, per_day: int, hours: list[float]) -> np.ndarray:
    """[1, steps]: the steps of a random span of the day."""
    hour = (np.arange(per_day)[None] + 0.5) * 24 / per_day
    return (hour - rng.integers(48) / 2) % 24 < rng.choice(hours)


def _thermostat(rng: np.random.Generator, need: np.ndarray, homes: int) -> np.ndarray:
    """The share of full power in each step.

    Setbacks and boosts follow the clock. Some thermostats modulate, and others let the need build
    up. What the grid blocks is made up for afterwards.
    """
    per_day, capacity = need.shape[1], np.ones_like(need)
    for _ in range(rng.integers(4) if homes == 1 else 8):
        factor = rng.choice([0, 0.3, 0.6, 1.5, 2]) if homes == 1 else rng.uniform(0.65, 1.35)
        need = need * np.where(_spans(rng, per_day, [1, 1, 2, 3, 6, 8]), factor, 1)
    for _ in range(rng.choice([0, 0, 1, 2, 3, 4])):
        capacity *= np.where(_spans(rng, per_day, [1, 1, 1.5, 2]), 0 if homes == 1 else 0.3, 1)
    capacity *= 1 if homes == 1 else 2
    asked = np.minimum(need, 0.95 * capacity.mean()).cumsum()
    if homes == 1 and rng.random() < 0.7:
        run = rng.lognormal(-0.5, 0.7) * per_day / 24
        runs = (
            run * rng.lognormal(0, rng.uniform(0.03, 0.4), int(1.5 * asked[-1] / run) + 9).cumsum()
        )
        asked = np.append(0, runs)[np.searchsorted(runs, asked)]
    # A queue (Lindley 1952): what is asked for waits until there is capacity.
    possible = capacity.cumsum()
    given = possible + np.minimum(np.minimum.accumulate(asked - possible), 0)
    return np.diff(given, prepend=0).round(6).reshape(need.shape)


def _daily_runs(start: np.ndarray, hours: np.ndarray, kw: float, per_day: int) -> np.ndarray:
    days = len(hours)
    first = 60 * (24 * np.arange(days) + start)
    runs = Pulses(1, np.zeros(days, int), first, first + 60 * hours, np.full(days, kw))
    return runs.mean_power(1440 // per_day, days * per_day).reshape(days, -1)
