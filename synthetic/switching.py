"""Simulated homes whose appliances differ widely, for learning what load does within minutes.

An appliance runs in sessions. A session begins with one long pulse, and a thermostat may then
cycle it. Each home draws its own ratings and timings from wide ranges, which span the usual
appliances of both 230 V and split-phase homes. The ranges are plausible ones, and fit no survey.
"""

from typing import NamedTuple

import numpy as np

from meterax.synthetic.appliances import Pulses
from meterax.synthetic.behaviour import wander

Range = tuple[float, float]

_DAY = 1440


class Kind(NamedTuple):
    """Times are in minutes, and a home draws from each range evenly in the logarithm.

    Attributes:
        owned: the share of homes that have one.
        sessions: in a usual day; 0 if it is always on.
        minutes: a usual session's length.
        kw: its rating.
        period: of its thermostat; 0 if it has none.
        duty: the share of a period for which it is on.
        warm_up: the first pulse's length.
        varied: each session is of another device, with a rating of its own.
    """

    owned: float
    sessions: float
    minutes: Range
    kw: Range
    period: Range = (0, 0)
    duty: Range = (1, 1)
    warm_up: Range = (1, 1)
    varied: bool = False


KINDS = {
    "fridge": Kind(0.98, 0, (1, 1), (0.06, 0.25), (20, 120), (0.25, 0.65)),
    "freezer": Kind(0.45, 0, (1, 1), (0.06, 0.25), (15, 120), (0.25, 0.7)),
    "defrost": Kind(0.5, 1.5, (10, 30), (0.2, 0.6)),
    "dehumidifier": Kind(0.15, 1.5, (200, 700), (0.2, 0.7), (10, 90), (0.2, 0.7), (10, 40)),
    "boiler": Kind(0.45, 3, (90, 500), (0.08, 0.9), (8, 70), (0.15, 0.6), (5, 40)),
    "heat_pump": Kind(0.2, 1.5, (120, 600), (0.8, 4.5), (12, 120), (0.25, 0.8), (15, 90)),
    "heater": Kind(0.2, 1.5, (60, 500), (0.4, 2.5), (2, 45), (0.2, 0.8), (5, 50)),
    "water_pump": Kind(0.25, 10, (0.7, 4), (0.4, 1.6)),
    "water_heater": Kind(0.3, 5, (5, 35), (1.5, 5)),
    "storage_heater": Kind(0.12, 1.2, (60, 240), (1.5, 6)),
    "shower": Kind(0.08, 2, (3, 9), (6, 14)),
    "dryer": Kind(0.55, 0.6, (35, 80), (1.8, 6), (1.5, 9), (0.35, 0.8), (5, 35)),
    "hob": Kind(0.6, 1.5, (10, 30), (0.9, 3), (0.3, 3), (0.25, 0.7), (2, 10), varied=True),
    "oven": Kind(0.6, 0.5, (30, 80), (1.8, 4), (2, 10), (0.2, 0.55), (6, 15)),
    "kettle": Kind(0.5, 3, (1.5, 4), (1.2, 3)),
    "microwave": Kind(0.9, 3, (0.8, 4), (0.8, 1.8), varied=True),
    "coffee_maker": Kind(0.5, 1, (15, 70), (0.6, 1.6), (1, 7), (0.08, 0.3), (2, 9)),
    "dishwasher": Kind(0.6, 0.6, (50, 110), (0.7, 2.2), (25, 55), (0.25, 0.55), (8, 22)),
    "washer_motor": Kind(0.8, 0.7, (30, 90), (0.12, 0.6), (0.5, 10), (0.4, 0.9)),
    "washer_heater": Kind(0.35, 0.6, (8, 25), (1.7, 2.3)),
    "tools": Kind(0.8, 0.8, (3, 15), (0.3, 1.8), varied=True),
    "lights": Kind(1, 14, (10, 60), (0.01, 0.2), varied=True),
    "screens": Kind(1, 4, (60, 200), (0.04, 0.35), varied=True),
    "car": Kind(0.08, 0.6, (80, 300), (1.4, 11)),
    "timer": Kind(0.12, 1, (120, 500), (0.2, 1.8)),
}


def switching_homes(rng: np.random.Generator, homes: int, days: int) -> np.ndarray:
    """kW [homes, minutes]."""
    hour = np.arange(24 * days)[None] % 24 + rng.normal(0, 1.5, (homes, 1))
    awake = 0.06 + (hour % 24 > 6.5) * (1 + np.cos((hour - 18.5) * np.pi / 5.5)) ** 0.5
    activity = awake * np.exp(0.8 * wander(rng, awake.shape, memory=0.6))
    activity *= rng.lognormal(-0.1, 0.45, (homes, 1)) / (24 * activity.mean())
    parts = [_pulses(rng, kind, activity)[1:] for kind in KINDS.values()]
    pulses = Pulses(homes, *map(np.concatenate, zip(*parts, strict=True)))
    kw = pulses.mean_power(1, days * _DAY) + _spread(rng, (0.02, 0.6), homes)[:, None]
    # Voltage and electronics make every level wander a little.
    for memory, most in ((0.3, 0.02), (0.93, 0.05)):
        size = _spread(rng, (most / 15, most), homes)[:, None]
        kw += size * kw.clip(0) ** 0.7 * wander(rng, kw.shape, memory)
    return kw.clip(0).astype(np.float32)


def _pulses(rng: np.random.Generator, kind: Kind, activity: np.ndarray) -> Pulses:
    """`activity` [homes, hours] is the share of a usual day's sessions that start in each hour."""
    homes, hours = activity.shape
    owned = rng.random(homes) < kind.owned
    if kind.sessions:
        # Thermostats and timers work while people sleep.
        rate = activity if kind.minutes[1] < 240 else np.full_like(activity, 1 / 24)
        use = kind.sessions * owned * rng.lognormal(0, 0.5, (homes,))
        counts = rng.poisson(rate * use[:, None], rate.shape)
        home, hour = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), hours)
        start, scatter = 60 * (hour + rng.random(len(home))), 1.1 if kind.varied else 0.55
        length = _spread(rng, kind.minutes, homes)[home] * rng.lognormal(0, scatter, len(home))
    else:
        home = np.flatnonzero(owned)
        start, length = -rng.uniform(0, 200, len(home)), np.full(len(home), 60.0 * hours + 200)
    kw = _spread(rng, kind.kw, homes)[home] * rng.lognormal(0, 0.02 + 0.3 * kind.varied, len(home))
    if not kind.period[0]:
        return Pulses(homes, home, start, start + length, kw)

    period, duty, warm_up = (
        _spread(rng, bounds, homes)[home] * rng.lognormal(0, 0.2, len(home))
        for bounds in (kind.period, kind.duty, kind.warm_up)
    )
    counts = 1 + (length / period).astype(int)
    session, firsts = np.repeat(np.arange(len(home)), counts), np.cumsum(counts) - counts
    unsteady = rng.uniform(0.05, 0.4, (homes,))[home[session]]
    on, off = (
        (period * share)[session] * rng.lognormal(0, unsteady)
        for share in (duty.clip(0, 0.95), 1 - duty.clip(0, 0.95))
    )
    on[firsts] = warm_up
    elapsed = np.cumsum(on + off) - on - off
    begin, end = start[session] + elapsed - elapsed[firsts][session], (start + length)[session]
    first, last = np.minimum([begin, begin + on], end)
    return Pulses(homes, home[session], first, last, kw[session])


def _spread(rng: np.random.Generator, bounds: Range, count: int) -> np.ndarray:
    low, high = np.log(bounds)
    return np.exp(rng.uniform(low, high, count))
