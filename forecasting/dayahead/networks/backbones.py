"""Defines Xiong's other backbones: Informer (Zhou et al. 2021), and the CNN-LSTM of table 4.5.

Informer has two encoder layers with distilling between them, and one decoder. The keys that rank
the queries are evenly spaced, not drawn at random, so that a forecast needs no seed. There is no
dropout, and distilling has no batch normalisation.

The thesis leaves the layout of the CNN-LSTM open.
"""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.layers import Attention, Conv, centred, positions
from meterax.forecasting.dayahead.networks.attention import Recurrence

_SAMPLING_FACTOR = 5


def sparse_attend(
    queries: jax.Array, keys: jax.Array, values: jax.Array, causal: bool = False
) -> jax.Array:
    """ProbSparse self-attention of one head: only the most selective queries attend.

    The others take the mean of the values that they may see.
    """
    length, width = queries.shape
    count = min(length, max(1, _SAMPLING_FACTOR * math.ceil(math.log(length))))
    sampled = queries @ keys[np.linspace(0, length - 1, count).astype(int)].T
    active = jax.lax.top_k(sampled.max(-1) - sampled.mean(-1), count)[1]
    scores = queries[active] @ keys.T * width**-0.5
    lazy = jnp.broadcast_to(values.mean(0), values.shape)
    if causal:
        scores = jnp.where(jnp.arange(length)[None] <= active[:, None], scores, -jnp.inf)
        lazy = jnp.tri(length) @ values / jnp.arange(1, length + 1)[:, None]
    return lazy.at[active].set(nn.softmax(scores) @ values, unique_indices=True)


class Informer(nn.Module):
    """A transformer whose decoder starts from the last two days, and gives the horizon at once.

    Attributes:
        per_day: steps in a day.
        units: the width of a token.
    """

    per_day: int
    units: int = 64

    @nn.compact
    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        heads = math.gcd(self.units, max(1, self.units // 8))

        def embed(load: jax.Array, features: jax.Array) -> jax.Array:
            placed = Conv(self.units)(load[:, None]) + positions(len(load), self.units)
            return placed + nn.Dense(self.units)(features)

        def attend_to_self(x: jax.Array, causal: bool = False) -> jax.Array:
            rule = jax.vmap(functools.partial(sparse_attend, causal=causal))
            return nn.LayerNorm()(x + Attention(heads, rule)(x))

        def feed_forward(x: jax.Array) -> jax.Array:
            return nn.LayerNorm()(x + nn.Dense(self.units)(nn.gelu(nn.Dense(4 * self.units)(x))))

        memory = nn.elu(Conv(self.units)(feed_forward(attend_to_self(embed(load, past)))))
        pairs = memory[len(memory) % 2 :].reshape(-1, 2, self.units)
        memory = feed_forward(attend_to_self(pairs.max(1)))
        known = 2 * self.per_day
        x = embed(jnp.pad(load[-known:], (0, len(future))), jnp.r_[past[-known:], future])
        x = attend_to_self(x, causal=True)[known:]
        x = feed_forward(nn.LayerNorm()(x + Attention(heads)(x, memory)))
        return nn.Dense(1)(x)[:, 0]


class CNNLSTM(nn.Module):
    """Two convolutions and an LSTM over the past and the horizon, in which the load is zero.

    Attributes:
        units: of every layer.
    """

    units: int = 128

    @nn.compact
    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        ahead = jnp.arange(len(past) + len(future)) >= len(past)
        x = jnp.c_[jnp.r_[past, future], jnp.pad(load, (0, len(future))), ahead]
        x = nn.relu(Conv(self.units)(x))
        x = nn.relu(Conv(self.units, centred(5))(x))
        outputs = Recurrence(self.units, directions=1)(x).outputs[len(past) :]
        return nn.Dense(len(future))(nn.relu(nn.Dense(4 * self.units)(outputs.ravel())))
