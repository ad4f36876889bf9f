"""Variational recurrent deep embedding (Yang and Youn, IV-B): which pool a window belongs to.

The encoder gives a log-variance as in eq. 7, not the rectified variance of eq. 8, which can be
zero. A sample scales its noise by the standard deviation, where definition 2 prints the variance.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.layers.gru import GRU

# The logit of a pool that is not in use.
UNUSED = -1e4

_ROUTING_SAMPLES = 8
_LOG_2PI = float(np.log(2 * np.pi))


class VaRDE(nn.Module):
    """A recurrent auto-encoder with a Gaussian mixture as its prior, for one window [length].

    Attributes:
        length: L, a multiple of `patch`.
        pools: C.
        units: D, of the GRUs.
        latent: H, of the embedding.
        patch: readings in one step of a GRU.
    """

    length: int
    pools: int
    units: int = 288
    latent: int = 24
    patch: int = 1

    def setup(self) -> None:
        self.encoder, self.decoder = GRU(self.patch, self.units), GRU(self.patch, self.units)
        # The biases keep the rectifiers alive at the start, and the first samples near their mean.
        self.mean = nn.Dense(self.latent, bias_init=nn.initializers.constant(2.0))
        self.log_variance = nn.Dense(
            self.latent, kernel_init=nn.initializers.zeros, bias_init=nn.initializers.constant(-6.0)
        )
        self.start = nn.Dense(self.units, kernel_init=nn.initializers.normal(0.05))
        self.out = nn.Dense(
            self.patch,
            kernel_init=nn.initializers.normal(0.02),
            bias_init=nn.initializers.constant(0.3),
        )
        shape = self.pools, self.latent
        self.logits = self.param("logits", nn.initializers.zeros, shape[:1])
        self.means = self.param("means", nn.initializers.normal(1.0), shape)
        self.log_variances = self.param("log_variances", nn.initializers.zeros, shape)

    def __call__(self, x: jax.Array) -> jax.Array:
        """The pool (definition 2). The noise is always the same, so the answer is too."""
        if self.is_initializing():
            self.reconstruct(x)
        noise = np.random.default_rng(0).standard_normal((_ROUTING_SAMPLES // 2, self.latent))
        samples = _draw(*self.encode(x), jnp.asarray(np.vstack([noise, -noise]), jnp.float32))
        return self._shares(samples).argmax()

    def encode(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean and log-variance of q(z | x) (eqs. 7, 8)."""
        state = self.encoder(x.reshape(-1, self.patch))
        return nn.relu(self.mean(state)), self.log_variance(state)

    def decode(self, z: jax.Array) -> jax.Array:
        """Eq. 9. Each step reads the output of the one before."""
        state = self.start(z)
        first = nn.relu(self.out(state))
        self.decoder.step(first, state)  # Flax cannot make parameters inside `lax.scan`.

        def advance(carry: tuple[jax.Array, jax.Array], _: None) -> tuple[tuple, jax.Array]:
            state = self.decoder.step(*carry)
            made = nn.relu(self.out(state))
            return (made, state), made

        return jax.lax.scan(advance, (first, state), length=self.length // self.patch)[1].ravel()

    def reconstruct(self, x: jax.Array) -> jax.Array:
        return self.decode(self.encode(x)[0])

    def log_joint(self, z: jax.Array) -> jax.Array:
        """[pools], log p(z, c)."""
        return self._expected_log_joint(z, jnp.zeros_like(z))

    def elbo(self, x: jax.Array, noise: jax.Array, weight: float) -> jax.Array:
        """Eq. 11, with standard normal `noise` [S, latent] and α as `weight`."""
        mean, log_variance = self.encode(x)
        samples = _draw(mean, log_variance, noise)
        error = jnp.sum((jax.vmap(self.decode)(samples) - x[None]) ** 2, 1).mean()
        shares = self._shares(samples)
        prior = shares @ self._expected_log_joint(mean, jnp.exp(log_variance))
        entropy = 0.5 * jnp.sum(_LOG_2PI + log_variance + 1) - shares @ jnp.log(shares + 1e-12)
        return -weight * error + prior + entropy

    def _shares(self, samples: jax.Array) -> jax.Array:
        """γ, the mean of p(c | z) over the samples (lemma 2)."""
        return nn.softmax(jax.vmap(self.log_joint)(samples)).mean(0)

    def _expected_log_joint(self, mean: jax.Array, variance: jax.Array) -> jax.Array:
        squares = (variance[None] + (mean[None] - self.means) ** 2) * jnp.exp(-self.log_variances)
        return nn.log_softmax(self.logits) - 0.5 * (_LOG_2PI + self.log_variances + squares).sum(1)


def _draw(mean: jax.Array, log_variance: jax.Array, noise: jax.Array) -> jax.Array:
    return mean[None] + noise * jnp.exp(log_variance / 2)[None]
