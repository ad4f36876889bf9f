"""The encoder and the embedding-fusion generator of unsupervised super-resolution (He, 4.3).

Where this departs from the paper:
- The second kernel of a fusion module starts near the identity, because eq. 4.9 has no skip around
  it and fifty in a row would otherwise lose the signal.
- On a long series the encoder's pooling slides along: one embedding a day would leave seams.
- The embedding is scaled by the root of its size. A generator without one has no gates.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers.conv import Conv
from meterax.lsr.cells import Cells
from meterax.lsr.networks.base import UpsamplingNetwork, crop, sliding_mean
from meterax.lsr.networks.shuffle import SHUFFLE_REACH, Shuffle

_ENCODER_LAYERS = 3


class Encoder(nn.Module):
    """Features [..., time, channels] to embeddings of unit length."""

    size: int

    @nn.compact
    def __call__(self, x: jax.Array, train: bool = False, reach: int | None = None) -> jax.Array:
        """[..., 1, size] for the whole input, or [..., time, size] for `reach` steps each way."""
        for halvings in reversed(range(_ENCODER_LAYERS)):
            x = Conv(max(1, self.size >> halvings))(x)
            x = nn.relu(nn.BatchNorm(not train, momentum=0.9)(x))
        x = x.mean(-2, keepdims=True) if reach is None else sliding_mean(x, reach)
        x = nn.Dense(self.size)(nn.relu(nn.Dense(self.size)(x)))
        return x * jax.lax.rsqrt(jnp.sum(x**2, -1, keepdims=True) + 1e-12)


class FusionModule(nn.Module):
    """Eqs. 4.8 and 4.9. Without an embedding, every gate is open."""

    @nn.compact
    def __call__(self, x: jax.Array, embedding: jax.Array | None) -> jax.Array:
        units = x.shape[-1]
        change = nn.relu(Conv(units)(x))
        if embedding is not None:
            change *= nn.sigmoid(nn.Dense(units)(nn.Dense(units)(embedding)))
        return nn.relu(Conv(units, kernel_init=_near_identity)(x + change))


class Generator(nn.Module):
    """Eqs. 4.4 to 4.7: groups of blocks of modules in a row, a skip over them, and a shuffle."""

    factor: int
    units: int
    groups: int
    blocks: int
    modules: int

    @nn.compact
    def __call__(self, features: jax.Array, embedding: jax.Array | None) -> jax.Array:
        x = first = nn.relu(Conv(self.units)(features))
        for group in range(self.groups):
            for block in range(self.blocks):
                for module in range(self.modules):
                    x = FusionModule(name=f"group{group}_block{block}_module{module}")(x, embedding)
        return Shuffle(self.factor, -(-self.units // self.factor))(first + x)


class FusionNet(UpsamplingNetwork):
    """The whole system. `depth` is the number of groups.

    Attributes:
        blocks: in a group.
        modules: in a block.
        embedding: its size; 0 for the generator alone.
        window: the intervals that one embedding describes.
    """

    depth: int = 2
    blocks: int = 1
    modules: int = 2
    embedding: int = 32
    window: int = 64

    def setup(self) -> None:
        self.encoder = Encoder(self.embedding)
        self.generator = Generator(self.factor, self.units, self.depth, self.blocks, self.modules)

    @property
    def layer_reach(self) -> int:
        pooling = (self.window // 2 + _ENCODER_LAYERS) * bool(self.embedding)
        return 1 + 2 * self.depth * self.blocks * self.modules + SHUFFLE_REACH + pooling

    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        embedding = self.encoder(features, reach=self.window // 2) if self.embedding else None
        return crop(self._generate(features, embedding), margin)

    def embed(self, windows: jax.Array, train: bool = False) -> jax.Array:
        """Coarse kW [..., time] to one embedding each, [..., embedding]."""
        return self.encoder(self.view(windows).features, train)[..., 0, :]

    def generate(self, windows: jax.Array, embeddings: jax.Array) -> jax.Array:
        """Fine kW of windows, from what `embed` made of them."""
        view = self.view(windows)
        return view.to_kw(self._generate(view.features, embeddings[..., None, :]))

    def _generate(self, features: jax.Array, embedding: jax.Array | None) -> jax.Array:
        return self.generator(
            features, None if embedding is None else embedding * self.embedding**0.5
        )


def _near_identity(key: jax.Array, shape: tuple[int, ...], dtype: type = jnp.float32) -> jax.Array:
    """A little below it, to make up for what a module adds."""
    units = shape[1]
    noise = 0.1 * nn.initializers.lecun_normal()(key, shape, dtype)
    return noise + 0.85 * jnp.eye(3 * units, units, -units, dtype)
