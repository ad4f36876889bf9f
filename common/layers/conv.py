"""Convolution in time.

On a CPU it is one matrix product over shifted copies, because the gradient of `lax.conv` is many
times slower there inside a compiled loop.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common import hardware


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
    """For taps that are evenly spaced."""
    return jax.lax.conv_general_dilated(
        x.reshape(-1, *x.shape[-2:]).astype(kernel.dtype),
        kernel.reshape(len(taps), x.shape[-1], -1),
        window_strides=(1,),
        padding=[(-taps[0], taps[-1])],
        rhs_dilation=(taps[1] - taps[0],),
        dimension_numbers=("NWC", "WIO", "NWC"),
    ).reshape(-1, kernel.shape[1])
