"""The deep belief network and the rough auto-encoder of Xiong's tables 4.5 and 4.6.

Each is two sigmoid layers on the flattened window, which first learn without targets, one after
the other. A rough unit has two sets of weights, and mixes their higher and their lower answer.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.forecasting.dayahead.networks.classical import flattened

KINDS, LAYERS = ("dbn", "rae"), 2


class _Boltzmann(nn.Module):
    """Its visible units are Gaussian for readings, and else binary."""

    inputs: int
    units: int
    gaussian: bool

    def setup(self) -> None:
        self.kernel = self.param("kernel", nn.initializers.normal(0.01), (self.inputs, self.units))
        self.bias = self.param("bias", nn.initializers.zeros, (self.units,))
        self.visible = self.param("visible", nn.initializers.zeros, (self.inputs,))

    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.sigmoid(x @ self.kernel + self.bias)

    def unsupervised(self, x: jax.Array, key: jax.Array) -> jax.Array:
        """Its gradient is that of contrastive divergence with one step."""
        back = self.kernel @ jax.random.bernoulli(key, self(x)).astype(x.dtype) + self.visible
        back = jax.lax.stop_gradient(back if self.gaussian else nn.sigmoid(back))
        return self._free_energy(x) - self._free_energy(back)

    def _free_energy(self, x: jax.Array) -> jax.Array:
        return -x @ self.visible - nn.softplus(x @ self.kernel + self.bias).sum()


class _Rough(nn.Module):
    inputs: int
    units: int
    gaussian: bool

    def setup(self) -> None:
        self.bounds = nn.Dense(2 * self.units)
        self.shares = self.param("shares", nn.initializers.constant(0.5), (2, self.units))
        self.visible = self.param("visible", nn.initializers.zeros, (self.inputs,))

    def __call__(self, x: jax.Array) -> jax.Array:
        both = nn.sigmoid(self.bounds(x)).reshape(2, -1)
        return self.shares[0] * both.max(0) + self.shares[1] * both.min(0)

    def unsupervised(self, x: jax.Array, key: jax.Array) -> jax.Array:
        """The error of a reconstruction through the mean of the same weights."""
        code, kernel = self(x), self.bounds.variables["params"]["kernel"]
        back = kernel @ jnp.tile(code, 2) / 2 + self.visible
        return jnp.sum(((back if self.gaussian else nn.sigmoid(back)) - x) ** 2)


class Layerwise(nn.Module):
    """With a `layer` and a `key`, it gives that layer's unsupervised loss in place of a forecast.

    Attributes:
        kind: one of `KINDS`.
        units: of each layer.
    """

    kind: str
    units: int = 256

    @nn.compact
    def __call__(
        self,
        load: jax.Array,
        past: jax.Array,
        future: jax.Array,
        layer: int | None = None,
        key: jax.Array | None = None,
    ) -> jax.Array:
        x = flattened(load, past, future)
        for number in range(LAYERS):
            unit = (_Boltzmann if self.kind == "dbn" else _Rough)(len(x), self.units, number == 0)
            if number == layer and key is not None:
                return unit.unsupervised(jax.lax.stop_gradient(x), key)
            x = unit(x)
        return nn.Dense(len(future))(x)
