"""An LSTM over one sequence."""

import flax.linen as nn
import jax
import jax.numpy as jnp

Carry = tuple[jax.Array, jax.Array]


class LSTM(nn.Module):
    """One product gives all four gates. The forget gate starts open.

    Attributes:
        features: of an input.
        units: of the cell and of its output.
    """

    features: int
    units: int

    def setup(self) -> None:
        shape = self.features + self.units, 4 * self.units
        self.kernel = self.param("kernel", nn.initializers.lecun_normal(), shape)
        self.bias = self.param("bias", nn.initializers.zeros, shape[1:])

    def __call__(self, inputs: jax.Array) -> Carry:
        """The cell and the output after inputs [steps, features]."""
        return _scan(self.kernel, self.bias, inputs)[0]

    def outputs(self, inputs: jax.Array) -> jax.Array:
        """[steps, units], the output after each input."""
        return _scan(self.kernel, self.bias, inputs)[1]

    def step(self, x: jax.Array, carry: Carry) -> Carry:
        """The same after one input [features]."""
        return _advance(self.kernel, self.bias, carry, x)


def _scan(kernel: jax.Array, bias: jax.Array, inputs: jax.Array) -> tuple[Carry, jax.Array]:
    # Working the gates out again for the gradient is quicker than storing them.
    advance = jax.checkpoint(_advance, prevent_cse=False)

    def step(carry: Carry, x: jax.Array) -> tuple[Carry, jax.Array]:
        carry = advance(kernel, bias, carry, x)
        return carry, carry[1]

    zeros = jnp.zeros(len(bias) // 4)
    return jax.lax.scan(step, (zeros, zeros), inputs)


def _advance(kernel: jax.Array, bias: jax.Array, carry: Carry, x: jax.Array) -> Carry:
    cell, output = carry
    write, forget, new, read = jnp.split(jnp.concatenate([x, output]) @ kernel + bias, 4)
    cell = sigmoid(forget + 1) * cell + sigmoid(write) * jnp.tanh(new)
    return cell, sigmoid(read) * jnp.tanh(cell)


def sigmoid(x: jax.Array) -> jax.Array:
    """By way of tanh, which is quicker on a CPU."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)
