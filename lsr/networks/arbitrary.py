"""One network for every factor (He, chapter 5).

Eq. 5.11 is built with its weights the other way round, so that the nearer neighbour weighs more.
With `finest`, the decoder is also told how wide a cell is, which the paper's is not: the mean of a
quarter of an hour differs from that of the minute at its centre. The coordinate encoder gives
`units` channels where eq. 5.10 has one, and uses GELU.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.lsr.cells import Cells
from meterax.lsr.networks.base import UpsamplingNetwork, crop
from meterax.lsr.networks.edsr import ResidualEncoder, encoder_reach

_LAYERS = 3


class ArbitraryNet(UpsamplingNetwork):
    """An EDSR encoder, a coordinate encoder and a decoder.

    Attributes:
        local_regression: blend what the two nearest coarse intervals say about a cell.
        finest: the narrowest cell of training, as a share of an interval; 0 to ignore widths.
    """

    factor: int = 0
    local_regression: bool = True
    finest: float = 0.0

    def setup(self) -> None:
        self.encoder = ResidualEncoder(self.units, self.depth)
        self.coordinate_encoder = [nn.Dense(self.units) for _ in range(_LAYERS)]
        # The decoder's first layer, in two halves: each is worked out once and not for every pair.
        self.from_load = nn.Dense(self.units, use_bias=False)
        self.from_coordinate = nn.Dense(self.units)
        self.decoder = [nn.Dense(self.units) for _ in range(_LAYERS - 1)]
        self.readout = nn.Dense(1, kernel_init=nn.initializers.zeros)

    @property
    def layer_reach(self) -> int:
        return encoder_reach(self.depth) + 1

    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        return blend(*self._estimates(features, cells, margin))

    def _estimates(
        self, features: jax.Array, cells: Cells | None, margin: int
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What a cell's own interval says about it, what the nearer neighbour says, and offsets."""
        if cells is None:
            raise TypeError("ArbitraryNet needs cells, such as Cells.even(4).")
        load = self.from_load(self.encoder(features))
        shape = (1,) * (load.ndim - cells.offsets.ndim) + cells.offsets.shape
        offsets, widths = (jnp.reshape(x, shape).astype(load.dtype) for x in cells)
        own = self._decode(crop(load, margin)[..., None, :], offsets, widths)
        if not self.local_regression:
            return own, own, offsets
        from_neighbour = offsets + jnp.where(offsets < 0, 2, -2)
        return own, self._decode(_neighbour(load, offsets, margin), from_neighbour, widths), offsets

    def _decode(self, load: jax.Array, offsets: jax.Array, widths: jax.Array) -> jax.Array:
        place = offsets[..., None]
        if self.finest:
            size = jnp.maximum(widths, self.finest)
            place = jnp.stack([offsets - widths, offsets + widths, jnp.log(size) / 2], -1)
        for layer in self.coordinate_encoder:
            place = nn.gelu(layer(2 * place))
        x = nn.relu(load + self.from_coordinate(place))
        rows = x.reshape(-1, self.units)
        for layer in self.decoder:
            rows = nn.relu(layer(rows))
        return self.readout(rows).reshape(x.shape[:-1])


class ContinuousNet(ArbitraryNet):
    """An `ArbitraryNet` that blends in kW, so that its curve has no jump at an interval's edge.

    Under `relative` each interval has its own base and unit. `ArbitraryNet` reads the neighbour's
    estimate in those of the cell's interval, which its saved models rely on.
    """

    def __call__(self, coarse: jax.Array, cells: Cells | None = None, margin: int = 0) -> jax.Array:
        view = self.view(coarse)
        own, other, offsets = self._estimates(view.features, cells, margin)
        if not self.local_regression:
            return view.to_kw(own, margin)
        frame = _neighbour(jnp.stack([view.base, view.unit], -1), offsets, margin)
        return blend(view.to_kw(own, margin), frame[..., 0] + frame[..., 1] * other, offsets)


def _neighbour(x: jax.Array, offsets: jax.Array, margin: int) -> jax.Array:
    """From [..., time, channels] to [..., time, cells, channels], of each cell's nearer one."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(1, 1), (0, 0)], mode="edge")
    before, after = (crop(y, margin) for y in (padded[..., :-2, :], padded[..., 2:, :]))
    return jnp.where(offsets[..., None] < 0, before[..., None, :], after[..., None, :])


def blend(own: jax.Array, other: jax.Array, offsets: jax.Array) -> jax.Array:
    """Eq. 5.11. The neighbour's centre lies 2 from the interval's own."""
    return own + jnp.abs(offsets) / 2 * (other - own)
