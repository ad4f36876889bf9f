"""The sub-pixel upsampler (Shi et al. 2016) that ends the networks of one fixed factor."""

import flax.linen as nn
import jax

from meterax.common.layers.conv import Conv

SHUFFLE_REACH = 2


class Shuffle(nn.Module):
    """[..., time, channels] to [..., time, factor].

    A convolution makes `channels` for each cell, the shuffle lays them out in time, and a
    convolution at the fine step makes the load (He, eq. 4.6).
    """

    factor: int
    channels: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        fine = Conv(self.factor * self.channels)(x).reshape(*x.shape[:-2], -1, self.channels)
        load = Conv(1, kernel_init=nn.initializers.zeros)(fine)
        return load.reshape(*x.shape[:-1], self.factor)
