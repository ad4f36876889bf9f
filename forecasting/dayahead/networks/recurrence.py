"""Recurrent layers whose inputs depend on their own state, and the attention that uses them.

Equations 3.2 and 3.7 feed the state of both directions back into the input of each, which cannot be
computed. Here a direction uses its own state, and attention weights of its own.
"""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers import GRU, LSTM, Carry
from meterax.common.types import Array
from meterax.forecasting.dayahead.networks.weighting import Softmax

_LEAST_DISTANCE = 1e-3


class Pass(NamedTuple):
    """Over a sequence, in one direction or in two.

    Attributes:
        outputs: [steps, directions × units].
        carries: the last state of each direction.
        weights: [steps, choices], the directions' mean attention; None without any.
    """

    outputs: jax.Array
    carries: tuple[Carry, ...]
    weights: Array


class _Step(nn.Module):
    cell: str
    selects: bool

    @nn.compact
    def __call__(self, carry: Carry, x: jax.Array, memory: jax.Array | None) -> tuple[Carry, Any]:
        units, weights = len(carry[1]), None
        if self.selects:
            weights = Softmax(units, len(x) - 1)(jnp.concatenate([carry[1], x]))
            x = jnp.append(len(weights) * weights * x[:-1], x[-1])
        if memory is not None:
            weights = Softmax(units, len(memory))(jnp.concatenate([carry[1], x]))
            x = jnp.concatenate([x, weights @ memory])
        if self.cell == "gru":
            carry = carry[0], GRU(len(x), units).step(x, carry[1])
        else:
            carry = LSTM(len(x), units).step(x, carry)
        return carry, (carry[1], weights)


class Recurrence(nn.Module):
    """Runs over inputs [steps, features].

    Given a `memory` [tokens, n], each step attends to it and reads the result beside its input.

    Attributes:
        units: of a direction.
        cell: `lstm` or `gru`.
        directions: 1 or 2.
        selects: weigh all features but the last, the load, by equations 3.1 and 3.2.
    """

    units: int
    cell: str = "lstm"
    directions: int = 2
    selects: bool = False

    @nn.compact
    def __call__(
        self,
        inputs: jax.Array,
        starts: tuple[Carry, ...] | None = None,
        memory: jax.Array | None = None,
    ) -> Pass:
        starts = starts or ((jnp.zeros(self.units),) * 2,) * self.directions
        passes = []
        for start, name in zip(starts, ("forward", "backward"), strict=False):
            scan = nn.scan(
                _Step,
                variable_broadcast="params",
                split_rngs={"params": False},
                in_axes=(0, nn.broadcast),
                reverse=name == "backward",
            )
            carry, made = scan(self.cell, self.selects, name=name)(start, inputs, memory)
            passes.append((carry, *made))
        carries, outputs, weights = zip(*passes, strict=True)
        mean = None if weights[0] is None else sum(weights) / len(weights)
        return Pass(jnp.concatenate(outputs, -1), carries, mean)


def similar_day_weights(past: jax.Array, future: jax.Array, per_day: int) -> jax.Array:
    """[days] that sum to one (equation 3.5), from features [days × per_day, n] and [horizon, n].

    A day equal to the next, for which the equation divides by zero, takes all the weight.
    """
    ahead = future[:per_day]
    days = past.reshape(-1, per_day, past.shape[-1])[:, : len(ahead)]
    squares = ((days - ahead[None]) ** 2).sum(1)
    # The root has no gradient at zero, where most one-hot columns are.
    norms = jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)
    return nn.softmax(1 / jnp.maximum(norms.sum(-1), _LEAST_DISTANCE))


def weigh_days(memory: jax.Array, weights: jax.Array) -> jax.Array:
    """Tokens [tokens, n] times the weight of their day; equal weights change nothing."""
    return memory * len(weights) * weights.repeat(len(memory) // len(weights))[:, None]
