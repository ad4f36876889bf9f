"""Defines the generator and the critic of R-GAN: stacked LSTMs and dense layers (Fekri, 4.1.2).

Both are given the calendar and the meter, which Fekri's generator has to invent, so that samples
can be laid end to end in time. Their outputs are linear: a Wasserstein critic must not saturate.
"""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.data.calendar import clock_features
from meterax.common.layers import LSTM

# How long each channel of noise remembers, in windows. The slow ones carry a level or a season.
_MEMORIES = (0, 0, 0, 0, 0.05, 0.3, 3, 3)
NOISE = len(_MEMORIES)


class _Stack(nn.Module):
    """Turns [steps, n] into [steps, outputs], for one meter.

    Attributes:
        per_day: steps in a day.
        meters: how many it tells apart.
        units: of each layer.
        layers: LSTMs.
    """

    per_day: int
    meters: int = 1
    units: int = 32
    layers: int = 2

    @nn.nowrap
    def stacked(self, x: jax.Array, slot: jax.Array, meter: jax.Array, outputs: int) -> jax.Array:
        slots = slot + jnp.arange(len(x))
        weekday = nn.one_hot(slots // self.per_day % 7, 7)
        own = self.param("meters", nn.initializers.normal(0.5), (self.meters, 8))
        given = jnp.c_[
            clock_features(slots, self.per_day),
            weekday,
            jnp.tile(jnp.asarray(own)[meter], (len(x), 1)),
        ]
        x = first = nn.gelu(nn.Dense(self.units)(jnp.c_[x, given]))
        for _ in range(self.layers):
            x = x + LSTM(self.units, self.units).outputs(x)
        return nn.Dense(outputs)(nn.gelu(nn.Dense(2 * self.units)(jnp.c_[x, first])))


class RecurrentGenerator(_Stack):
    """Turns noise [steps, `NOISE`] into scaled readings [steps, columns], starting at `slot`."""

    columns: int = 1

    @nn.compact
    def __call__(self, noise: jax.Array, slot: jax.Array, meter: jax.Array) -> jax.Array:
        chex.assert_shape(noise, (None, NOISE))
        return self.stacked(noise, slot, meter, self.columns)


class Critic(_Stack):
    """Scores how real scaled readings [steps, columns] look. It also reads their changes."""

    @nn.compact
    def __call__(self, rows: jax.Array, slot: jax.Array, meter: jax.Array) -> jax.Array:
        chex.assert_rank(rows, 2)
        changes = jnp.diff(rows, axis=0, prepend=rows[:1])
        return self.stacked(jnp.c_[rows, changes], slot, meter, 1).sum() * len(rows) ** -0.5


def draw_noise(key: jax.Array, last: jax.Array, steps: int, window: int) -> jax.Array:
    """Draws [steps, `NOISE`] of standard Gaussian autoregressions that go on from `last`."""
    keep = jnp.exp(-1 / (window * jnp.array(_MEMORIES) + 1e-3))

    def advance(last: jax.Array, fresh: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (keep * last + jnp.sqrt(1 - keep**2) * fresh,) * 2

    return jax.lax.scan(advance, last, jax.random.normal(key, (steps, NOISE)))[1]
