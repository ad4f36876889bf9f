"""The size of one home's load, measured in the home and from its past alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.data.windows import masked_mean

# Below any meter's resolution; it keeps a flat home from dividing by zero.
TINY_KW = 1e-4
_DAYS_FOR_A_RANK, _MARGIN, _MARGIN_AFTER_A_DAY = 28, 1.0, 3.0


class Scale(NamedTuple):
    """All in kW.

    Attributes:
        low: the lowest reading.
        span: from there to the highest (He, eq. 3.20).
        noise: the RMSE of the mean of the same time over the seven days before, or the standard
            deviation where that cannot be had.
    """

    low: jax.Array
    span: jax.Array
    noise: jax.Array


def measure_scale(series: jax.Array, stop: jax.Array | int, per_day: int) -> Scale:
    """The scale of the readings before `stop`, in a series of whole days with NaN in its gaps."""
    mask = jnp.isfinite(series) & (jnp.arange(len(series)) < stop)
    values = jnp.where(mask, series, 0)
    low = jnp.where(mask.any(), values.min(where=mask, initial=jnp.inf), 0)
    span = values.max(where=mask, initial=-jnp.inf) - low
    variance = masked_mean((values - masked_mean(values, mask)) ** 2, mask)

    def week_before(days: jax.Array) -> jax.Array:
        padded = jnp.pad(days.reshape(-1, per_day), ((7, 0), (0, 0)))
        return sum((padded[lag : lag - 7] for lag in range(1, 7)), padded[:-7]).ravel()

    count = week_before(mask.astype(jnp.float32))
    errors = values - week_before(values) / jnp.maximum(count, 1)
    noise = jnp.sqrt(masked_mean(errors**2, mask & (count > 0), empty=variance))
    # A home that repeats itself exactly must not outweigh all others.
    noise = jnp.maximum(noise, 0.1 * jnp.sqrt(variance))
    return Scale(low, jnp.maximum(span, TINY_KW), jnp.maximum(noise, TINY_KW))


class UsualRange(NamedTuple):
    """The range of a home's readings, and how far beyond it one is still believed. All in kW."""

    low: jax.Array
    high: jax.Array
    margin: jax.Array

    def limit(self, kw: jax.Array) -> jax.Array:
        """Moves outliers to the end of the range. A network would make nonsense of them."""
        inside = kw.clip(self.low, self.high)
        return jnp.where(jnp.abs(kw - inside) > self.margin, inside, kw)


def usual_range(past: jax.Array, mask: jax.Array, per_day: int) -> UsualRange:
    """Measures the range of whole days of readings [time].

    Each end is the second most extreme two hours, and one rank further in for about each four
    weeks of readings. So a level that lasts or keeps returning is inside.
    """
    days = mask.sum() / per_day
    steps = math.gcd(max(1, per_day // 12), per_day)
    ranks = 2 + int(len(past) / per_day / _DAYS_FOR_A_RANK + 0.5)
    both = jnp.where(mask[None], jnp.stack([-past, past]), -jnp.inf)
    extremes = jax.lax.top_k(both.reshape(2, -1, steps).max(2), ranks)[0]
    depth, high = extremes[:, 1 + (days / _DAYS_FOR_A_RANK + 0.5).astype(int)]
    # A few days show only a part of a home's range.
    margin = (high + depth) * (_MARGIN + _MARGIN_AFTER_A_DAY / days)
    return UsualRange(-depth, high, jnp.where(margin >= 0, margin, jnp.inf))
