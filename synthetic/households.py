"""Simulates households from a seed, vectorised over homes and days, and exact to one minute.

A home has a kind, which sets when people are in and awake, and habits of its own. Appliances start
at random while people are active and run through their cycles. Heating and cooling follow a
temperature that all homes share. Every load is a sum of rectangular pulses, so the energy of each
interval is exact, and a seed gives the same homes at every step.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import LOAD, Readings
from meterax.common.errors import MeteraxError

_HOURS = np.arange(24) + 0.5

# Weekday activity of each kind of home: (hour, width in hours, height) of three peaks.
KINDS = {
    "commuter": ((7.0, 1.0, 0.7), (13.0, 3.0, 0.08), (19.5, 2.2, 1.2)),
    "family": ((7.3, 1.1, 1.0), (15.5, 2.5, 0.5), (19.0, 2.2, 1.4)),
    "retired": ((8.5, 1.5, 0.7), (12.5, 2.5, 0.6), (18.0, 2.2, 0.9)),
    "nightowl": ((11.0, 1.8, 0.4), (17.5, 2.5, 0.5), (22.5, 2.0, 1.0)),
}
_WEEKEND = ((9.0, 1.6, 0.8), (13.5, 3.0, 0.6), (19.0, 2.5, 1.0))
# Homes are drawn in batches of a fixed size, so a home does not depend on how many follow it.
_BATCH = 16
_MINUTE = pd.Timedelta(minutes=1)


class Lives(NamedTuple):
    """Says when the people of a batch of homes are in and awake.

    Attributes:
        kinds: their names.
        activity: [homes, days, 24], about 1 at a usual evening's peak and near 0 at night.
        at_home: [homes, days], False on trips.
    """

    kinds: list[str]
    activity: np.ndarray
    at_home: np.ndarray


def draw_temperature(rng: np.random.Generator, dates: pd.DatetimeIndex) -> np.ndarray:
    """Draws [days, 24] in °C from the season, spells of a few days, and the time of day."""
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
    """Draws a stationary AR(1) process of variance 1 along the last axis."""
    from scipy.signal import lfilter

    shocks = rng.normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], shocks)


class Cycle(NamedTuple):
    """Describes an appliance that people start.

    Attributes:
        owned: the share of homes that have one.
        rate: starts in an hour of activity 1.
        phases: (minutes, kW) in turn.
        stretch: standard deviation of the logarithm of a run's length.
    """

    owned: float
    rate: float
    phases: tuple[tuple[float, float], ...]
    stretch: float


CYCLES = {
    "kettle": Cycle(0.9, 0.3, ((3, 2.2),), 0.3),
    "microwave": Cycle(0.9, 0.2, ((3, 1.2),), 0.6),
    "oven": Cycle(0.7, 0.05, ((12, 2.4), (35, 1.1)), 0.4),
    "dishwasher": Cycle(0.6, 0.05, ((8, 0.1), (16, 2.0), (35, 0.1), (14, 2.0), (20, 0.05)), 0.1),
    "washing_machine": Cycle(0.95, 0.05, ((5, 0.1), (15, 1.9), (45, 0.2), (10, 0.5)), 0.2),
}
NAMES = (*CYCLES, "fridge", "heat_pump")

# Lights and screens, then hot water and other heavy loads. They have no channel.
_OTHER_LOADS = (Cycle(1, 0.7, ((80, 0.11),), 0.7), Cycle(1, 0.11, ((14, 3.6),), 0.7))


class Pulses(NamedTuple):
    """Holds rectangles in `homes` homes: [pulses] home, start and end in minutes, and power."""

    homes: int
    home: np.ndarray
    start: np.ndarray
    end: np.ndarray
    kw: np.ndarray

    def mean_power(self, minutes: int, length: int) -> np.ndarray:
        """Returns [homes, length], the exact mean over intervals of `minutes`."""
        position = np.clip(np.concatenate([self.start, self.end]) / minutes, 0, length)
        change = np.concatenate([self.kw, -self.kw])
        whole, part = np.divmod(position, 1)
        index, size = np.tile(self.home, 2) * (length + 2) + whole.astype(int), length + 2
        changes = np.bincount(index, change * (1 - part), self.homes * size)
        changes += np.bincount(index + 1, change * part, self.homes * size)
        # Rounding takes away what the running sum leaves behind after a pulse.
        return changes.reshape(-1, size)[:, :length].cumsum(1, float).round(9) + 0.0


def draw_pulses(
    rng: np.random.Generator, lives: Lives, temperature: np.ndarray
) -> tuple[list[Pulses], Pulses]:
    """Draws the pulses of each appliance in `NAMES`, and those of everything else."""
    homes, days, _ = lives.activity.shape
    named = [_runs(rng, lives, cycle, alone=True) for cycle in CYCLES.values()]
    named += [_fridge(rng, homes, days), _heat_pump(rng, lives, temperature)]
    ends = np.zeros(homes), np.full(homes, days * 1440.0)
    standby = Pulses(homes, np.arange(homes), *ends, rng.lognormal(np.log(0.045), 0.6, (homes,)))
    rest = [standby, *(_runs(rng, lives, cycle, alone=False) for cycle in _OTHER_LOADS)]
    return named, Pulses(homes, *map(np.concatenate, list(zip(*rest, strict=True))[1:]))


def _runs(rng: np.random.Generator, lives: Lives, cycle: Cycle, alone: bool) -> Pulses:
    """Draws Poisson starts that follow activity. With `alone`, none falls within a run."""
    homes = len(lives.kinds)
    use = cycle.rate * (rng.random(homes) < cycle.owned) * rng.lognormal(0, 0.4, homes)
    starts = rng.poisson(use[:, None] * lives.activity.reshape(homes, -1))
    home, hour = np.divmod(np.repeat(np.arange(starts.size), starts.ravel()), starts.shape[1])
    start = 60 * (hour + rng.random(len(hour)))
    order = np.lexsort((start, home))
    home, start = home[order], start[order]
    minutes, kw = np.array(cycle.phases).T
    stretch = rng.lognormal(0, cycle.stretch, (len(home), 1))
    edges = start[:, None] + stretch * np.cumsum([0, *minutes])
    power = rng.lognormal(0, 0.15, (homes, 1))[home] * kw
    if alone:
        offset = home * (60.0 * starts.shape[1] + 1e6)
        busy_until = np.concatenate([[-1], np.maximum.accumulate(edges[:, -1] + offset)])[:-1]
        power = power * (start + offset >= busy_until)[:, None]
    home = np.repeat(home, len(kw))
    return Pulses(homes, home, edges[:, :-1].ravel(), edges[:, 1:].ravel(), power.ravel())


def _fridge(rng: np.random.Generator, homes: int, days: int) -> Pulses:
    period = rng.uniform(45, 80, (homes, 1)) * rng.uniform(0.85, 1.15, (homes, days * 38 + 2))
    start = period.cumsum(1) - period - rng.uniform(0, 45, (homes, 1))
    end = start + period * rng.uniform(0.3, 0.5, (homes, 1))
    home = np.repeat(np.arange(homes), period.shape[1])
    return Pulses(homes, home, start.ravel(), end.ravel(), rng.uniform(0.08, 0.16, homes)[home])


def _heat_pump(rng: np.random.Generator, lives: Lives, temperature: np.ndarray) -> Pulses:
    """In blocks of three hours, people may switch it on; it then runs for part of each hour."""
    homes, days, _ = lives.activity.shape
    comfort = rng.normal(0, 2, (homes, 1, 1))
    need = np.maximum(14 + comfort - temperature, 0) + np.maximum(temperature - 24 - comfort, 0)
    wish = np.clip(need / 8, 0, 1) * np.clip(lives.activity, 0, 1) * rng.random((homes, 1, 1))
    on = np.repeat(rng.random((homes, days, 8)), 3, axis=2) < wish
    on &= rng.random((homes, 1, 1)) < 0.45
    home, hour = np.nonzero(on.reshape(homes, -1))
    duty = np.clip(0.3 + need.reshape(homes, -1)[home, hour] / 20, 0, 1)
    start = 60 * (hour + (1 - duty) * rng.random(len(hour)))
    return Pulses(homes, home, start, start + 60 * duty, rng.uniform(1.2, 3.0, (homes,))[home])


CHANNELS = (LOAD, *NAMES)


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Says what to simulate.

    Attributes:
        households: how many.
        days: for how long.
        step: a whole number of minutes that divides a day.
        start: the first day. Seasons are those of the northern hemisphere.
        drift: 0 for steady habits. At 1, each home changes its routine once, on a day of its own,
            and its use by a factor of about 1.5 up or down.
        appliances: whether each appliance is a channel beside the load.
        seed: fixes homes and weather.
    """

    households: int = 48
    days: int = 90
    step: clock.Step = "30min"
    start: str = "2024-01-01"
    drift: float = 0.0
    appliances: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        if min(self.households, self.days) < 1 or min(self.drift, self.seed) < 0:
            raise MeteraxError(
                "households and days must be at least 1, and drift and seed at least 0."
            )
        step = clock.parse_step(self.step)
        if step % _MINUTE or clock.DAY % step:
            raise MeteraxError(
                f"Cannot simulate at a step of {clock.format_step(step)}. "
                "Give whole minutes that divide a day, such as 1min, 15min or 1h."
            )


def simulate(simulation: Simulation | None = None) -> Readings:
    """Returns all the households, with the covariate `temperature_c`."""
    batches = list(simulate_batches(simulation or Simulation()))
    kw = np.concatenate([batch.kw for batch in batches])
    temperature = np.broadcast_to(batches[0].covariates["temperature_c"][:1], kw.shape[:2])
    return dataclasses.replace(
        batches[0],
        kw=kw,
        meters=tuple(meter for batch in batches for meter in batch.meters),
        covariates={"temperature_c": temperature},
    )


def simulate_batches(simulation: Simulation) -> Iterator[Readings]:
    """Yields the same households a few at a time, for more than memory holds."""
    step = clock.parse_step(simulation.step)
    start = clock.parse_stamp(simulation.start, like=pd.Timestamp(0))
    dates = pd.date_range(start.normalize(), periods=simulation.days)
    minutes, length = step // _MINUTE, simulation.days * clock.steps_per_day(step)
    hourly = draw_temperature(np.random.default_rng([simulation.seed, 0]), dates)
    middles = (np.arange(length) + 0.5) * minutes / 60 - 0.5
    temperature = np.interp(middles, np.arange(hourly.size), hourly.ravel()).astype(np.float32)
    for first in range(0, simulation.households, _BATCH):
        rng = np.random.default_rng([simulation.seed, 1, first])
        lives = draw_lives(rng, _BATCH, dates, simulation.drift)
        named, unnamed = draw_pulses(rng, lives, hourly)
        parts = [pulses.mean_power(minutes, length) for pulses in named]
        load = sum(parts, unnamed.mean_power(minutes, length))
        channels = [load, *parts] if simulation.appliances else [load]
        count = min(_BATCH, simulation.households - first)
        yield Readings(
            np.stack(channels, axis=-1, dtype=np.float32)[:count],
            tuple(f"sim{first + i:06}_{kind}" for i, kind in enumerate(lives.kinds[:count])),
            dates[0],
            step,
            CHANNELS[: len(channels)],
            {"temperature_c": np.broadcast_to(temperature, (count, length))},
        )
