"""The residual encoder of EDSR (Lim et al. 2017), in one dimension (He, figure 5-2)."""

import flax.linen as nn
import jax

from meterax.common.layers.conv import Conv, centred


class ResidualEncoder(nn.Module):
    """A convolution, `depth` residual blocks and a convolution, with a skip over the blocks.

    A block's second kernel starts at zero, which does the job of EDSR's residual scaling.
    """

    units: int
    depth: int
    taps: tuple[int, ...] = centred(3)

    @nn.compact
    def __call__(self, features: jax.Array) -> jax.Array:
        x = first = Conv(self.units, self.taps)(features)
        for _ in range(self.depth):
            inner = nn.relu(Conv(self.units, self.taps)(x))
            x = x + Conv(self.units, self.taps, nn.initializers.zeros)(inner)
        return first + Conv(self.units, self.taps)(x)


def encoder_reach(depth: int, taps: tuple[int, ...] = centred(3)) -> int:
    return (2 * depth + 2) * max(taps)
