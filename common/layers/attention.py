"""Multi-head attention (Vaswani et al. 2017)."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

Attend = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def attend(queries: jax.Array, keys: jax.Array, values: jax.Array) -> jax.Array:
    """Scaled dot-product attention over arrays [..., tokens, features]."""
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
    """[length, width] of sines and cosines that tell tokens where they stand."""
    column = np.arange(width)
    angles = np.arange(length)[:, None] / 1e4 ** (column // 2 * 2 / width)
    return jnp.asarray(np.where(column % 2, np.cos(angles), np.sin(angles)), jnp.float32)
