"""The convolutional network of He, 6.3.1. The thesis gives no sizes; these are ours."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers.conv import Conv
from meterax.forecasting.fcn import FCN


class CNN(FCN):
    """Convolutions of three taps, then the rectified layers of an `FCN`."""

    hidden: tuple[int, ...] = (32,)
    channels: tuple[int, ...] = (8, 8)

    def encode(self, past: jax.Array) -> jax.Array:
        x = past[:, None]
        for width in self.channels:
            x = nn.relu(Conv(width)(x))
        return jnp.ravel(x)
