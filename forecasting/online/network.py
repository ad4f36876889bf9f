"""The batch-normalised LSTM (Fekri, sections 2.3 and 5.1.2).

A batch of five neighbouring windows is too uniform to normalise by, so learning and forecasting
both use running means of the batches' statistics.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers import Carry, sigmoid

_EPSILON = 1e-4


class NormalizedLSTM(nn.Module):
    """From past [window, features] and ahead [horizon, features] to [horizon].

    `batch_stats` holds the mean and the mean square of all that it normalises, each [2, n]. When
    that collection is mutable, it receives those of this window, for the caller to average.

    Attributes:
        units: of the cell.
        per_step: one head for all steps, which reads `ahead`; else Fekri's single dense layer.
    """

    units: int = 16
    per_step: bool = True

    @nn.compact
    def __call__(self, past: jax.Array, ahead: jax.Array) -> jax.Array:
        gates = 4 * self.units
        seen = self._moments("past", past.shape[-1])
        surprise_factor = _standardizer(seen.value)[1][0]
        from_input = nn.Dense(gates, use_bias=False)(standardize(past, seen.value))
        self._observe(seen, past)
        from_input = self._normalize("input", from_input) * self._gain("input", gates)[None]
        from_input += self.param("bias", nn.initializers.zeros, (gates,))[None]
        kernel = self.param("recurrent", nn.initializers.lecun_normal(), (self.units, gates))
        moments = self._moments("recurrent", gates), self._moments("cell", self.units)
        (mean, factor), (cell_mean, cell_factor) = (_standardizer(m.value) for m in moments)
        factor *= self._gain("recurrent", gates)
        cell_factor *= self._gain("cell", self.units)
        cell_bias = self.param("cell_bias", nn.initializers.zeros, (self.units,))

        def step(carry: Carry, x: jax.Array) -> tuple[Carry, Carry]:
            cell, product = carry[0], carry[1] @ kernel
            write, forget, new, read = jnp.split(x + (product - mean) * factor, 4)
            cell = sigmoid(forget + 1) * cell + sigmoid(write) * jnp.tanh(new)
            output = sigmoid(read) * jnp.tanh((cell - cell_mean) * cell_factor + cell_bias)
            return (cell, output), (product, cell)

        (_, output), seen = jax.lax.scan(step, (jnp.zeros(self.units),) * 2, from_input)
        for variable, values in zip(moments, seen, strict=True):
            self._observe(variable, values)
        if not self.per_step:
            return nn.Dense(len(ahead), kernel_init=nn.initializers.zeros)(output)
        own = self._normalize("ahead", ahead)
        hidden = nn.relu(nn.Dense(self.units)(own) + nn.Dense(self.units, False)(output)[None])
        head = nn.Dense(1, kernel_init=nn.initializers.zeros)
        # The first feature is the surprise at past readings, and a correction is part of its size.
        return head(jnp.c_[hidden, own])[:, 0] * 0.4 / surprise_factor

    def _normalize(self, name: str, x: jax.Array) -> jax.Array:
        moments = self._moments(name, x.shape[-1])
        standardized = standardize(x, moments.value)
        self._observe(moments, x)
        return standardized

    def _gain(self, name: str, size: int) -> jax.Array:
        """Small at first, so that the gates do not saturate."""
        return self.param(f"{name}_gain", nn.initializers.constant(0.3), (size,))

    def _moments(self, name: str, size: int) -> Any:
        return self.variable("batch_stats", name, unit_moments, size)

    def _observe(self, moments: Any, x: jax.Array) -> None:
        if self.is_mutable_collection("batch_stats") and not self.is_initializing():
            moments.value = moments_of(x)


def moments_of(x: jax.Array) -> jax.Array:
    """[2, n], the mean and the mean square of rows [rows, n]."""
    return jnp.stack([x.mean(0), (x**2).mean(0)])


def unit_moments(size: int) -> jax.Array:
    return jnp.stack([jnp.zeros(size), jnp.ones(size)])


def standardize(x: jax.Array, moments: jax.Array) -> jax.Array:
    mean, factor = _standardizer(moments)
    return (x - mean[None]) * factor[None]


def _standardizer(moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    mean, square = moments
    return mean, jax.lax.rsqrt(jnp.maximum(square - mean**2, 0) + _EPSILON)
