"""Feature weighting in front of any backbone (Xiong, section 4.1.1).

The weights of a step sum to one. Features are multiplied by their number too, so that equal weights
change nothing; a backbone's first layer could absorb that factor, but learns sooner without.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp


class Softmax(nn.Module):
    """Weights from two layers, as in equations 3.2, 3.7, 4.1 and 4.7.

    Attributes:
        units: of the hidden layer.
        choices: how many weights.
    """

    units: int
    choices: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.softmax(nn.Dense(self.choices)(jnp.tanh(nn.Dense(self.units)(x))))


class Weighted(nn.Module):
    """A backbone that reads weighted features. It sows them as `features` in `attention`.

    Attributes:
        backbone: any module that takes load [lookback], past [lookback, features] and future
            [horizon, features], and gives [horizon].
        units: of the weighting's hidden layer.
        fixed: weights to use at every step, in place of learned ones.
    """

    backbone: nn.Module
    units: int = 32
    fixed: tuple[float, ...] | None = None

    @nn.compact
    def __call__(self, load: jax.Array, past: jax.Array, future: jax.Array) -> jax.Array:
        features = jnp.concatenate([past, future])
        count = features.shape[-1]
        if self.fixed is None:
            weights = Softmax(self.units, count, name="weighting")(features)
            factor = float(count)
        else:
            weights = jnp.broadcast_to(jnp.array(self.fixed), features.shape)
            # A few fixed weights take nearly all, and the full factor would saturate the gates.
            factor = (count / sum(weight**2 for weight in self.fixed)) ** 0.5
        self.sow("attention", "features", weights)
        return self.backbone(load, *jnp.split(factor * weights * features, [len(past)]))


def entropy(weights: jax.Array) -> jax.Array:
    """The penalty for sparsity. The L1 norm of equation 4.8 is 1 for any softmax."""
    return -(weights * jnp.log(weights + 1e-12)).sum(-1).mean()
