"""Simulated shops, offices, schools and workshops."""

import numpy as np

from meterax.synthetic.behaviour import wander


def business(
    rng: np.random.Generator, weekdays: np.ndarray, holidays: np.ndarray, per_day: int
) -> np.ndarray:
    """kW [days, steps] from midnight, on days of these `weekdays` (0 is Monday) and `holidays`."""
    days, hour = len(weekdays), (np.arange(per_day)[None] + 0.5) * 24 / per_day
    opens, closes = np.full(7, rng.normal(7.5, 1.5)), np.full(7, rng.normal(18, 2.5))
    closes += rng.normal(0, 2, 7) * (rng.random(7) < 0.25)
    busy = rng.lognormal(0, rng.uniform(0, 0.15), 7)
    busy[5:] *= [(0, 0), (0, 0), (0.6, 0), (1, 0), (0.3, 0.2), (1, 1)][rng.integers(6)]
    if rng.random() < 0.15:
        busy[rng.integers(5)] = 0
    kind = np.where(holidays & (rng.random() < 0.85), 6, weekdays)

    edge, punctual = rng.uniform(0.1, 1), rng.uniform(0, 0.5)
    since = hour - (opens[kind] + rng.normal(0, punctual, days))[:, None]
    until = (closes[kind] + rng.normal(0, 2 * punctual, days))[:, None] - hour
    is_open = (1 + np.tanh(since / edge)) * (1 + np.tanh(until / edge / 1.5)) / 4
    lunch = 1 + rng.normal(0, 0.25) * np.exp(-((hour - 12.5) ** 2))
    trade = busy[kind] * np.exp(rng.uniform(0.02, 0.2) * wander(rng, (days,), 0.6))
    for first in rng.integers(days, size=rng.poisson(0.8)):
        trade[first : first + rng.choice([7, 14, 40])] *= rng.uniform(0, 0.6)

    def noise(size: float, hours: float) -> np.ndarray:
        drift = wander(rng, (days * per_day,), np.exp(-24 / per_day / hours))
        return np.exp(rng.uniform(0.1, 1) * size * drift).reshape(days, -1)

    standby = rng.lognormal(-1, 0.8) * noise(0.12, 300)
    return 10 * (standby + trade[:, None] * is_open * lunch * noise(0.2, 2)) * noise(0.1, 0.5)
