"""Defines the layers that several families share, written to be fast inside compiled loops.

They are a convolution in time, an LSTM, a GRU (Cho et al. 2014) and multi-head attention (Vaswani
et al. 2017). On a CPU the convolution is one matrix product over shifted copies, because the
gradient of `lax.conv` is many times slower there inside a loop.
"""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common import hardware

Carry = tuple[jax.Array, jax.Array]
Attend = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def centred(size: int) -> tuple[int, ...]:
    """Returns the taps of a kernel of an odd size."""
    return tuple(range(-(size // 2), size // 2 + 1))


class Conv(nn.Module):
    """Convolves [..., time, channels] to [..., time, features], with zeros beyond the ends.

    Attributes:
        features: of the output.
        taps: the steps that an output reads, counted from its own.
        kernel_init: of the kernel [taps × channels, features].
    """

    features: int
    taps: tuple[int, ...] = centred(3)
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_normal()

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        shape = len(self.taps) * x.shape[-1], self.features
        kernel = self.param("kernel", self.kernel_init, shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        gaps = set(np.diff(self.taps).tolist())
        native = not hardware.on_cpu() and len(gaps) == 1 and min(gaps) > 0
        rows = (_native if native else _of_shifted_copies)(x, kernel, self.taps)
        return (rows + bias[None]).reshape(*x.shape[:-1], self.features)


def _of_shifted_copies(x: jax.Array, kernel: jax.Array, taps: tuple[int, ...]) -> jax.Array:
    length, reach = x.shape[-2], max(map(abs, taps))
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(reach, reach), (0, 0)])
    shifted = [padded[..., reach + tap : reach + tap + length, :] for tap in taps]
    # With the leading axes merged, the kernel's gradient is a plain product too.
    return jnp.concatenate(shifted, -1).reshape(-1, len(kernel)) @ kernel


def _native(x: jax.Array, kernel: jax.Array, taps: tuple[int, ...]) -> jax.Array:
    """Calls the device's own convolution, which needs evenly spaced taps."""
    return jax.lax.conv_general_dilated(
        x.reshape(-1, *x.shape[-2:]).astype(kernel.dtype),
        kernel.reshape(len(taps), x.shape[-1], -1),
        window_strides=(1,),
        padding=[(-taps[0], taps[-1])],
        rhs_dilation=(taps[1] - taps[0],),
        dimension_numbers=("NWC", "WIO", "NWC"),
    ).reshape(-1, kernel.shape[1])


class LSTM(nn.Module):
    """Reads one sequence. One product gives all four gates, and the forget gate starts open.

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
        """Returns the cell and the output after inputs [steps, features]."""
        return _scan(self.kernel, self.bias, inputs)[0]

    def outputs(self, inputs: jax.Array) -> jax.Array:
        """Returns the output after each input, as [steps, units]."""
        return _scan(self.kernel, self.bias, inputs)[1]

    def step(self, x: jax.Array, carry: Carry) -> Carry:
        """Returns the cell and the output after one input [features]."""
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
    """Computes the logistic function by way of tanh, which is quicker on a CPU."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * x)


class GRU(nn.Module):
    """Reads one sequence, and applies the reset gate after the product.

    Its weights are made in `setup`, so that `step` may be called inside `lax.scan`.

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
        """Returns the state after inputs [steps, features]."""
        start = jnp.zeros(self.units)
        return jax.lax.scan(lambda state, x: (self.step(x, state), None), start, inputs)[0]

    def step(self, x: jax.Array, state: jax.Array) -> jax.Array:
        new = jnp.split(x @ self.kernel + self.bias, 3)
        old = jnp.split(state @ self.recurrent, 3)
        reset, keep = sigmoid(new[0] + old[0]), sigmoid(new[1] + old[1])
        return keep * state + (1 - keep) * jnp.tanh(new[2] + reset * old[2])


def attend(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
    """Applies scaled dot-product attention to arrays [..., tokens, features]."""
    scores = queries @ keys.swapaxes(-1, -2) * queries.shape[-1] ** -0.5
    return nn.softmax(scores) @ values


class Attention(nn.Module):
    """Tokens [..., tokens, width] read others, or themselves.

    Attributes:
        heads: how many share the width.
        rule: what each head does, on arrays [..., heads, tokens, features].
    """

    heads: int
    rule: Attend = attend

    @nn.compact
    def __call__(self, x: jax.Array, others: jax.Array | None = None) -> jax.Array:
        def project(tokens: jax.Array, name: str) -> jax.Array:
            projected = nn.Dense(x.shape[-1], name=name)(tokens)
            return projected.reshape(*tokens.shape[:-1], self.heads, -1).swapaxes(-2, -3)

        others = x if others is None else others
        read = self.rule(project(x, "query"), project(others, "key"), project(others, "value"))
        return nn.Dense(x.shape[-1], name="out")(read.swapaxes(-2, -3).reshape(x.shape))


def positions(length: int, width: int) -> jax.Array:
    """Returns [length, width] of sines and cosines that tell tokens where they stand."""
    column = np.arange(width)
    angles = np.arange(length)[:, None] / 1e4 ** (column // 2 * 2 / width)
    return jnp.asarray(np.where(column % 2, np.cos(angles), np.sin(angles)), jnp.float32)
