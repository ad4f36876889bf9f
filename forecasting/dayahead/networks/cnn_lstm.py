"""The CNN-LSTM baseline of Xiong's table 4.5, whose layout the thesis leaves open."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers import Conv, centred
from meterax.forecasting.dayahead.networks.recurrence import Recurrence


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
