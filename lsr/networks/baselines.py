"""The supervised networks that He compares with (4.6.2, 5.3.2).

The thesis gives none of their layers. Those of SRPCNN and SRP-ILA are chosen so that the paper
preset has the sizes of its table 4-6.
"""

import flax.linen as nn
import jax

from meterax.common.layers.conv import Conv, centred
from meterax.lsr.cells import Cells
from meterax.lsr.networks.base import UpsamplingNetwork, crop
from meterax.lsr.networks.edsr import ResidualEncoder, encoder_reach
from meterax.lsr.networks.shuffle import SHUFFLE_REACH, Shuffle

_ANN_TAPS, _SRPCNN_TAPS, _ILA_TAPS = centred(49), centred(7), centred(5)
_ROW = 8
_IMAGE_TAPS = tuple(_ROW * row + column for row in centred(3) for column in centred(3))


class BPANN(UpsamplingNetwork):
    """A fully connected network. It slides along the series, so that it has no seams."""

    @property
    def layer_reach(self) -> int:
        return max(_ANN_TAPS)

    @nn.compact
    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        x = nn.relu(crop(Conv(self.units, _ANN_TAPS)(features), margin))
        for _ in range(self.depth - 1):
            x = nn.relu(nn.Dense(self.units)(x))
        return nn.Dense(self.factor, kernel_init=nn.initializers.zeros)(x)


class SRPCNN(UpsamplingNetwork):
    """Plain convolutions at the coarse step, of which the last gives a value for each cell."""

    @property
    def layer_reach(self) -> int:
        return (self.depth + 2) * max(_SRPCNN_TAPS)

    @nn.compact
    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        x = features
        for _ in range(self.depth + 1):
            x = nn.relu(Conv(self.units, _SRPCNN_TAPS, nn.initializers.he_normal())(x))
        return crop(Conv(self.factor, _SRPCNN_TAPS, nn.initializers.zeros)(x), margin)


class SRPILA(UpsamplingNetwork):
    """The residual network of SRP-ILA. He trains it once, so its increments play no part."""

    @property
    def layer_reach(self) -> int:
        return encoder_reach(self.depth, _ILA_TAPS) + 1

    @nn.compact
    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        x = ResidualEncoder(self.units, self.depth, _ILA_TAPS)(features)
        return crop(Conv(self.factor, kernel_init=nn.initializers.zeros)(x), margin)


class EDSR1D(UpsamplingNetwork):
    """The encoder of `ArbitraryNet` with a shuffle in place of its decoder."""

    @property
    def taps(self) -> tuple[int, ...]:
        return centred(3)

    @property
    def layer_reach(self) -> int:
        return encoder_reach(self.depth, self.taps) + SHUFFLE_REACH

    @nn.compact
    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        x = ResidualEncoder(self.units, self.depth, self.taps)(features)
        return crop(Shuffle(self.factor, -(-self.units // self.factor))(x), margin)


class EDSR2D(EDSR1D):
    """3 × 3 kernels on the series folded into an image, in rows of 8 that run on into the next."""

    @property
    def taps(self) -> tuple[int, ...]:
        return _IMAGE_TAPS
