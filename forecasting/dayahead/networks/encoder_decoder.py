"""The recurrent encoder and decoder of Xiong's chapters 3 and 4, with each part optional."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.forecasting.dayahead.networks.recurrence import (
    Recurrence,
    similar_day_weights,
    weigh_days,
)


class EncoderDecoder(nn.Module):
    """With `selects` it is ANLF. It sows `features`, `days` and `steps` in `attention`.

    Attributes:
        per_day: steps in a day.
        units: of a direction, and of every hidden layer.
        cell: `lstm` or `gru`.
        directions: 1 or 2.
        selects: feature-selection attention inside the encoder.
        temporal: the decoder attends to `none` of the past, to its `steps`, or `hierarchical`ly
            to its steps and its days.
        weighted: the features come from `Weighted`, whose factor distances have to undo.
    """

    per_day: int
    units: int = 128
    cell: str = "lstm"
    directions: int = 2
    selects: bool = False
    temporal: str = "hierarchical"
    weighted: bool = False

    @nn.compact
    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        layer = self.units, self.cell, self.directions
        encoded = Recurrence(*layer, self.selects, name="encoder")(jnp.c_[past, load])
        if self.selects:
            self.sow("attention", "features", encoded.weights)
        memory = None if self.temporal == "none" else encoded.outputs
        if self.temporal == "hierarchical":
            factor = past.shape[-1] if self.weighted else 1
            days = similar_day_weights(past / factor, future / factor, self.per_day)
            self.sow("attention", "days", days)
            memory = weigh_days(encoded.outputs, days)
        decoded = Recurrence(*layer, name="decoder")(future, encoded.carries, memory)
        if memory is not None:
            self.sow("attention", "steps", decoded.weights)
        hidden = nn.relu(nn.Dense(4 * self.units)(decoded.outputs.ravel()))
        return nn.Dense(len(future))(hidden)
