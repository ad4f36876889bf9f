"""The default backbone: Xiong's encoder and decoder, with the past lined up beside each target.

Three changes make it learn far sooner. The encoder reads a quarter of a day at a time. Each step of
the decoder also sees its time of day on the days before. One small head serves every step.
"""

import math

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.forecasting.dayahead.networks.recurrence import (
    Recurrence,
    similar_day_weights,
    weigh_days,
)


class AlignedNet(nn.Module):
    """It sows `days` and `steps` in `attention`.

    Attributes:
        per_day: steps in a day.
        units: of a direction.
        cell: `lstm` or `gru`.
    """

    per_day: int
    units: int = 32
    cell: str = "lstm"

    @nn.compact
    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        def embed(x: jax.Array, width: int) -> jax.Array:
            return nn.gelu(nn.Dense(width)(x))

        patch = self.per_day // math.gcd(self.per_day, 4)
        patches = jnp.c_[past, load].reshape(len(load) // patch, -1)
        encoded = Recurrence(self.units, self.cell, name="encoder")(embed(patches, self.units))
        days = similar_day_weights(past / past.shape[-1], future / past.shape[-1], self.per_day)
        wide = embed(lined_up(load, past, future, self.per_day), 4 * self.units)
        decoded = Recurrence(self.units, self.cell, name="decoder")(
            nn.Dense(self.units)(wide), encoded.carries, weigh_days(encoded.outputs, days)
        )
        self.sow("attention", "days", days)
        self.sow("attention", "steps", decoded.weights.repeat(patch, 1) / patch)
        hidden = embed(jnp.c_[decoded.outputs, wide], 2 * self.units)
        loads = _same_time(load, self.per_day, len(future))
        return nn.Dense(1)(jnp.c_[hidden, loads])[:, 0]


def lined_up(load: jax.Array, past: jax.Array, future: jax.Array, per_day: int) -> jax.Array:
    """A row for each target: its features, and the past at its time of day and at the origin."""
    horizon = len(future)
    days = past.reshape(-1, per_day, past.shape[-1])[:, jnp.arange(horizon) % per_day]
    loads = load.reshape(-1, per_day)
    # Where the load stands now, and where it stood at this time a day and a week ago.
    latest = jnp.concatenate([load[-3:], loads[-2, -1:], load[:1], loads[-1].mean(keepdims=True)])
    return jnp.c_[
        future,
        days[-1],
        days.mean(0),
        _same_time(load, per_day, horizon),
        jnp.tile(latest, (horizon, 1)),
        jnp.arange(horizon) / horizon,
    ]


def _same_time(load: jax.Array, per_day: int, horizon: int) -> jax.Array:
    """[horizon, days]."""
    return load.reshape(-1, per_day)[:, jnp.arange(horizon) % per_day].T
