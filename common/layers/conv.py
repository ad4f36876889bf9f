"""Convolution in time, as one matrix product over shifted copies.

On a CPU, the gradient of `lax.conv` is many times slower than this inside a compiled loop.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp


def centred(size: int) -> tuple[int, ...]:
    """The taps of a kernel of an odd size."""
    return tuple(range(-(size // 2), size // 2 + 1))


class Conv(nn.Module):
    """[..., time, channels] to [..., time, features], with zeros beyond the ends.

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
        length, reach = x.shape[-2], max(map(abs, self.taps))
        padded = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(reach, reach), (0, 0)])
        shifted = [padded[..., reach + tap : reach + tap + length, :] for tap in self.taps]
        # With the leading axes merged, the kernel's gradient is a plain product too.
        rows = jnp.concatenate(shifted, -1).reshape(-1, len(self.taps) * x.shape[-1])
        kernel = self.param("kernel", self.kernel_init, (rows.shape[1], self.features))
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        return (rows @ kernel + bias[None]).reshape(*x.shape[:-1], self.features)
