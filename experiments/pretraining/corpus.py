"""The series that the packaged forecaster learns from: measured, simulated, and blends of both.

There are few measured homes, and fewer with weather. So a measured home is often given simulated
heating, cooling, panels or a car, with the weather that drives them. Where nothing simulated
answers to the weather, the network learns to ignore a temperature that says nothing.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from meterax.experiments.pretraining.sources import Meters
from meterax.synthetic import equipment
from meterax.synthetic.equipment import Weather, business, draw_weather
from meterax.synthetic.households import Simulation, simulate, wander

_SUMS, _BUSINESSES = 0.14, 0.04
_FIRST_DAY_OF_2024 = 8400


class Episode(NamedTuple):
    """One series, or many along a first axis.

    Attributes:
        load: [time] in kW from midnight, with NaN in gaps.
        temperature: [time] in °C.
        holidays: [days].
        first_day: counted from Monday 1 January 2001.
    """

    load: np.ndarray
    temperature: np.ndarray
    holidays: np.ndarray
    first_day: np.ndarray


def simulated_homes(households: int, per_day: int, seed: int) -> Meters:
    step = f"{1440 // per_day}min"
    made = simulate(Simulation(households, 280, step, "2024-01-01", drift=0.5, seed=seed))
    load = made.load.reshape(households, -1, per_day)
    return Meters(load, None, None, np.zeros(280, bool), _FIRST_DAY_OF_2024, True)


def draw_episodes(
    rng: np.random.Generator,
    sets: Mapping[str, Meters],
    shares: Mapping[str, float],
    count: int,
    past: int,
    days: int,
) -> Episode:
    """Series of `days`, with readings in the days after the first `past`."""
    names = list(sets)
    chances = np.array([shares[name] for name in names]) / sum(shares[name] for name in names)
    # Where a meter has readings that vary: the middle of the days to forecast is drawn from these.
    alive = {name: np.argwhere(np.ptp(sets[name].load, axis=2) > 0) for name in names}
    episodes = []
    for name in rng.choice(names, count, p=chances):
        meter, day = alive[name][rng.integers(len(alive[name]))]
        episodes.append(_episode(rng, sets[name], meter, day - (past + days) // 2, days))
    return Episode(*map(np.stack, zip(*episodes, strict=True)))


def _episode(rng: np.random.Generator, of: Meters, meter: int, first: int, days: int) -> Episode:
    per_day, index = of.load.shape[2], first + np.arange(days)
    inside = (index >= 0) & (index < len(of.holidays))
    index = index.clip(0, len(of.holidays) - 1)

    def cut(values: np.ndarray) -> np.ndarray:
        return np.where(inside[:, None], values[meter, index], np.nan)

    weekdays, holidays = (of.first_day + first + np.arange(days)) % 7, of.holidays[index] & inside
    weather, load = draw_weather(rng, days, per_day), cut(of.load)
    told, kind = weather.temperature, rng.random()
    if of.generation is None and rng.random() < 0.5:
        # A spikier or a calmer twin, so that the few measured meters are not learned by heart.
        size = np.nan_to_num(np.abs(load)).mean() + 1e-6
        load = size * np.abs(load / size) ** rng.uniform(0.7, 1.3)
    if kind < _BUSINESSES:
        load = business(rng, weekdays, holidays, per_day)
        load += _climate_control(rng, weather, 0.5, homes=10) * rng.lognormal(0, 0.7)
    elif kind < _BUSINESSES + _SUMS:
        load = np.where(inside[:, None], _feeder(rng, of, index, weather), np.nan)
    elif of.generation is not None and rng.random() < 0.55:
        load -= np.nan_to_num(cut(of.generation))
    elif of.temperature is not None and rng.random() < 0.6:
        told = cut(of.temperature)
    elif of.homes and rng.random() < 0.6:
        if rng.random() < 0.3:
            load += _neighbours(rng, of, index, 1)
        load = _equipped(rng, load, weather, (weekdays >= 5) | holidays)
    elif not of.homes and rng.random() < 0.25:
        size = np.nanstd(load) * rng.lognormal(-0.7, 0.7)
        load += size * _climate_control(rng, weather, 1, homes=10)
    elif rng.random() < 0.3:
        other = _neighbours(rng, of, index, 1)
        load += other * rng.uniform(0.2, 1) * np.nan_to_num(load).sum() / (np.nansum(other) + 1)
    if rng.random() < (0.5 if _BUSINESSES < kind < _BUSINESSES + _SUMS else 0.1):
        load = load * _drifting_shape(rng, days, per_day)
    if rng.random() < 0.5:
        # Other people keep other hours, and a thermometer stands somewhere else.
        shift = rng.integers(-per_day // 12, per_day // 12 + 1)
        load, told = np.roll(load, shift), np.roll(told, shift)
    if rng.random() < 0.5:
        told = told + rng.uniform(0, 0.7) * rng.normal(size=told.shape)
    kw, celsius = (values.ravel().astype(np.float32) for values in (load, told))
    return Episode(kw, celsius, holidays, np.array(of.first_day + first, np.int32))


def _equipped(
    rng: np.random.Generator, load: np.ndarray, weather: Weather, days_off: np.ndarray
) -> np.ndarray:
    days, per_day = load.shape
    if rng.random() < 0.25:
        # Where few people live, the machines are most of the load.
        load = load * rng.lognormal(-1.5, 1)
    if rng.random() < 0.4:
        load = load + _replaced(rng, lambda: equipment.hot_water(rng, days, per_day))
    if rng.random() < 0.12:
        load = load + equipment.car(rng, days_off, per_day)
    if rng.random() < 0.1 and np.isfinite(load).any():
        load = equipment.absences(rng, load)
    load = load + _climate_control(rng, weather, 0.75, homes=1)
    if rng.random() < 0.13:
        load = load - equipment.solar(rng, weather)
        # Some meters count only what is imported.
        load = np.maximum(load, 0) if rng.random() < 0.35 else load
    return load


def _climate_control(
    rng: np.random.Generator, weather: Weather, chance: float, homes: int
) -> np.ndarray:
    kw = np.zeros_like(weather.temperature)
    if rng.random() < chance:
        kw += _replaced(rng, lambda: equipment.heating(rng, weather, homes))
    if rng.random() < 0.4 * chance:
        kw += equipment.cooling(rng, weather, homes)
    return kw


def _replaced(rng: np.random.Generator, draw: Callable[[], np.ndarray]) -> np.ndarray:
    """A simulated load, which sometimes gives way to another of its size, and back."""
    load = draw()
    if rng.random() < 0.65:
        return load
    other = draw()
    other *= load.sum() / (other.sum() + 1e-3 * load.sum() + 1e-9)
    changes = np.cumsum(rng.random(len(load)) < 1 / 35)[:, None]
    return np.where(changes % 2, other, load)


def _drifting_shape(rng: np.random.Generator, days: int, per_day: int) -> np.ndarray:
    """A factor for each hour of the day, which changes over weeks: slowly, or at once."""
    hourly = wander(rng, (24, days), np.exp(-1 / rng.uniform(10, 60))).T
    if rng.random() < 0.5:
        hourly = hourly[np.maximum.accumulate(np.arange(days) * (rng.random(days) < 1 / 25))]
    return np.exp(rng.uniform(0.02, 0.15) * hourly).repeat(per_day // 24, 1)


def _feeder(
    rng: np.random.Generator, of: Meters, index: np.ndarray, weather: Weather
) -> np.ndarray:
    """The mean of many meters, of which a share have equipment."""
    homes = int(np.exp(rng.uniform(np.log(3), np.log(300))))
    load = _neighbours(rng, of, index, min(homes, 100))
    if rng.random() < 0.2:
        return load
    size = np.nan_to_num(load).mean() * rng.lognormal(0, 1)
    load += size * sum(_climate_control(rng, weather, 0.8, homes) for _ in range(2))
    if rng.random() < 0.4:
        tanks = [equipment.hot_water(rng, *load.shape) for _ in range(min(homes, 8))]
        # Many tanks vary less from day to day than these few.
        mean = np.mean(tanks, 0)
        usual = mean.mean(0, keepdims=True)
        load += size * (usual + (mean - usual) * np.sqrt(len(tanks) / homes))
    if rng.random() < 0.25:
        load -= size * rng.uniform(0.1, 1) * equipment.solar(rng, weather, homes)
    return load


def _neighbours(rng: np.random.Generator, of: Meters, index: np.ndarray, count: int) -> np.ndarray:
    """The mean of some meters, whose gaps hold their usual day.

    They are from the same days, so that they share the real weather, or from weeks apart.
    """
    meters, days, _ = of.load.shape
    apart = count > meters // 2 or rng.random() < 0.5
    weeks = apart * rng.integers(days // 7, size=(count, 1))
    rows = (index[None] + 7 * weeks) % (days // 7 * 7)
    loads = of.load[rng.choice(meters, (count, 1), replace=count > meters), rows]
    read = np.isfinite(loads)
    loads = np.where(read, loads, 0)
    usual = loads.sum(1, keepdims=True) / np.maximum(read.sum(1, keepdims=True), 1)
    mean = np.where(read, loads, usual).mean(0)
    whole = read.sum(0) >= 0.6 * read.sum(0).max()
    return np.where(whole & read.any(0), mean, np.nan) if count > 1 else mean
