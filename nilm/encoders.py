"""Encoders of the mains: from tokens [context + window + context, n] to [window, units]."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers.conv import Conv
from meterax.common.layers.lstm import LSTM

# The filters and kernel sizes of SGN (Shin et al. 2019), for 32 units.
_SGN_LAYERS = ((30, 10), (30, 8), (40, 6), (50, 5), (50, 5), (50, 5))


class Encoder(nn.Module):
    """What all share.

    Attributes:
        units: of the result.
        context: tokens on each side of the window.
        layers: of the LSTM.
    """

    units: int
    context: int
    layers: int = 5

    def middle(self, x: jax.Array) -> jax.Array:
        return x[self.context : len(x) - self.context]


class ConvEncoder(Encoder):
    """SGN's six convolutions. A dense layer along time lets the window see all of the context."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for filters, size in _SGN_LAYERS:
            x = _convolve(x, filters * self.units // 32, size)
        x = nn.Dense(self.units)(x)
        return self.middle(x) + nn.Dense(len(self.middle(x)))(x.T).T


class LocalEncoder(Encoder):
    """MAT-Conv's: those convolutions alone, so that only attention sees beyond 34 tokens."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for filters, size in _SGN_LAYERS[:-1]:
            x = _convolve(x, filters * self.units // 64, size)
        return self.middle(_convolve(x, self.units, _SGN_LAYERS[-1][1]))


def _convolve(x: jax.Array, filters: int, size: int) -> jax.Array:
    taps = tuple(range(-(size // 2), size - size // 2))
    return nn.relu(Conv(max(filters, 1), taps, nn.initializers.he_normal())(x))


class LSTMEncoder(Encoder):
    """A stack of bidirectional LSTMs."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(self.layers):
            forward, backward = (LSTM(x.shape[-1], self.units) for _ in range(2))
            x = jnp.c_[forward.outputs(x), backward.outputs(x[::-1])[::-1]]
        return nn.Dense(self.units)(self.middle(x))


class DilatedEncoder(Encoder):
    """Residual convolutions whose reach doubles until it covers the context. Not in the thesis."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = nn.Dense(2 * self.units)(nn.relu(nn.Dense(3 * self.units)(x)))
        for level in range(max(self.context, 1).bit_length()):
            taps = -(2**level), 0, 2**level
            x += nn.Dense(x.shape[-1])(nn.relu(Conv(x.shape[-1], taps)(nn.LayerNorm()(x)))) / 2
        return nn.Dense(self.units)(self.middle(x))


ENCODERS = {
    "dilated": DilatedEncoder,
    "conv": ConvEncoder,
    "lstm": LSTMEncoder,
    "local": LocalEncoder,
}
