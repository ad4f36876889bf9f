"""A gated recurrent unit (Cho et al. 2014), with the reset gate applied after the product."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.layers.lstm import sigmoid


class GRU(nn.Module):
    """Its weights are made in `setup`, so that `step` may be called inside `lax.scan`.

    Attributes:
        features: of an input.
        units: of the state.
    """

    features: int
    units: int

    def setup(self) -> None:
        gates = 3 * self.units
        self.kernel = self.param("kernel", nn.initializers.lecun_normal(), (self.features, gates))
        self.recurrent = self.param(
            "recurrent", nn.initializers.lecun_normal(), (self.units, gates)
        )
        self.bias = self.param("bias", nn.initializers.zeros, (gates,))

    def __call__(self, inputs: jax.Array) -> jax.Array:
        """The state after inputs [steps, features]."""
        start = jnp.zeros(self.units)
        return jax.lax.scan(lambda state, x: (self.step(x, state), None), start, inputs)[0]

    def step(self, x: jax.Array, state: jax.Array) -> jax.Array:
        new = jnp.split(x @ self.kernel + self.bias, 3)
        old = jnp.split(state @ self.recurrent, 3)
        reset, keep = sigmoid(new[0] + old[0]), sigmoid(new[1] + old[1])
        return keep * state + (1 - keep) * jnp.tanh(new[2] + reset * old[2])
