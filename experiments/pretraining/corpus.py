"""Reads, simulates and blends the series that the packaged forecaster learns from.

The measured sets are under CC BY, MIT or Apache-2.0, and each ends before the span that the docs
test on. docs/model-card.md credits them.

There are few measured homes, and fewer with weather. So a measured home is often given simulated
heating, cooling, panels or a car, with the weather that drives them. Where nothing simulated
answers to the weather, the network learns to ignore a temperature that says nothing.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data.calendar import WallClock, holidays_on
from meterax.common.errors import MeteraxError
from meterax.synthetic import equipment
from meterax.synthetic.equipment import Weather, business, draw_weather
from meterax.synthetic.households import Simulation, simulate, wander

_SUMS, _BUSINESSES = 0.14, 0.04
_FIRST_DAY_OF_2024 = 8400


class Source(NamedTuple):
    """Names a Parquet file of `time`, `kwh` or `kw`, and perhaps `meter` and `generation_kwh`.

    Attributes:
        file: its path in the folder of data.
        share: how often it is drawn, beside the others.
        country: for holidays.
        until: nothing from this day on is read.
        temperature: whether its column `temperature_c` may be learned from.
        homes: False for other buildings.
    """

    file: str
    share: float
    country: str | None
    until: str = "2100"
    temperature: bool = False
    homes: bool = True


SOURCES = {
    "sgsc": Source("households/sgsc.parquet", 32, "AU-NSW", "2013-10-01"),
    "refit": Source("households/refit.parquet", 6, "GB-ENG"),
    "ausgrid": Source("households/ausgrid.parquet", 5, "AU-NSW"),
    "konstanz": Source("households/konstanz.parquet", 3, "DE-BW"),
    "opengrid": Source("households/opengrid.parquet", 6, "BE", temperature=True),
    "hue": Source("households/hue.parquet", 1, "CA-BC", temperature=True),
    "sceaux": Source("minute/sceaux.parquet", 1.5, "FR", "2010-01-01"),
    "cambridge": Source("buildings/cambridge.parquet", 24, "GB-ENG", "2019-10-01", homes=False),
    "genome": Source("buildings/genome.parquet", 1.5, None, "2015-08-01", True, homes=False),
}


class Meters(NamedTuple):
    """Holds a source at one step, as [meters, days, steps] from midnight with NaN in gaps.

    Attributes:
        load: kW.
        generation: kW of solar panels, if the file has them.
        temperature: °C, if it may be learned from.
        holidays: [days].
        first_day: counted from Monday 1 January 2001.
        homes: as in `Source`.
    """

    load: np.ndarray
    generation: np.ndarray | None
    temperature: np.ndarray | None
    holidays: np.ndarray
    first_day: int
    homes: bool


def source_file(folder: Path, file: str, other_remedy: str = "") -> Path:
    if not (folder / file).is_file():
        raise MeteraxError(f"{folder} has no {file}. Add it{other_remedy}.")
    return folder / file


def read_source(folder: Path, source: Source, per_day: int) -> Meters | None:
    """Reads a source at this step; or returns None if its readings are coarser."""
    rows = pd.read_parquet(source_file(folder, source.file, ", or name it in --without"))
    rows = rows.assign(time=rows.time.dt.tz_localize(None), meter=rows.get("meter", "only"))
    wide = rows[rows.time < source.until].pivot(index="time", columns="meter")
    step, native = pd.Timedelta(days=1) / per_day, wide.index.diff().min()
    if native > step:
        return None
    dates = pd.date_range(wide.index[0].normalize(), wide.index[-1].normalize())
    times = pd.date_range(dates[0], periods=len(dates) * per_day, freq=step)

    def column(name: str) -> np.ndarray:
        means = wide[name].resample(step).sum(min_count=step // native) / (step // native)
        means *= pd.Timedelta("1h") / native if name.endswith("kwh") else 1
        return means.reindex(times).to_numpy(np.float32).T.reshape(-1, len(dates), per_day)

    return Meters(
        column("kwh" if "kwh" in wide else "kw"),
        column("generation_kwh") if "generation_kwh" in wide else None,
        column("temperature_c") if source.temperature else None,
        holidays_on(dates, source.country) != "",
        WallClock(dates[0], step).first_slot // per_day,
        source.homes,
    )


class Episode(NamedTuple):
    """Holds one series, or many along a first axis.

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
    """Draws a load that sometimes gives way to another of its size, and comes back."""
    load = draw()
    if rng.random() < 0.65:
        return load
    other = draw()
    other *= load.sum() / (other.sum() + 1e-3 * load.sum() + 1e-9)
    changes = np.cumsum(rng.random(len(load)) < 1 / 35)[:, None]
    return np.where(changes % 2, other, load)


def _drifting_shape(rng: np.random.Generator, days: int, per_day: int) -> np.ndarray:
    """Draws a factor for each hour of the day, which changes over weeks: slowly, or at once."""
    hourly = wander(rng, (24, days), np.exp(-1 / rng.uniform(10, 60))).T
    if rng.random() < 0.5:
        hourly = hourly[np.maximum.accumulate(np.arange(days) * (rng.random(days) < 1 / 25))]
    return np.exp(rng.uniform(0.02, 0.15) * hourly).repeat(per_day // 24, 1)


def _feeder(
    rng: np.random.Generator, of: Meters, index: np.ndarray, weather: Weather
) -> np.ndarray:
    """Draws the mean of many meters, of which a share have equipment."""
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
    """Averages some meters, whose gaps hold their usual day.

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
