"""The tree-structured Parzen estimator (Bergstra et al. 2011) for one number, inside `jit`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

_GOOD_SHARE, _CANDIDATES, _RANDOM_TRIALS = 0.25, 24, 3


def minimize(
    objective: Callable[[jax.Array], jax.Array], key: jax.Array, first: jax.Array, trials: int
) -> jax.Array:
    """The best of `trials` points from 0 to 1. The trials start at `first`, then at random."""
    numbers = jnp.arange(trials)

    def trial(number: jax.Array, tried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        points, losses = tried
        pick, jitter = jax.random.split(jax.random.fold_in(key, number))
        ranks = jnp.argsort(jnp.argsort(losses))
        good = ranks < jnp.ceil(_GOOD_SHARE * number)
        width = 1 / (2.0 + number)

        def density(x: jax.Array, among: jax.Array) -> jax.Array:
            """A kernel at each of those points, and the uniform prior as one more."""
            kernels = norm.pdf(x[:, None], points[None], width) @ among.astype(x.dtype)
            return (kernels + 1) / (among.sum() + 1)

        centres = points[
            jax.random.categorical(pick, jnp.where(good, 0, -1e9), shape=(_CANDIDATES,))
        ]
        drawn = (centres + width * jax.random.normal(jitter, centres.shape)).clip(0, 1)
        promise = density(drawn, good) / density(drawn, ~good & (numbers < number))
        point = jnp.where(
            number < _RANDOM_TRIALS, jax.random.uniform(pick), drawn[promise.argmax()]
        )
        point = jnp.where(number == 0, first, point)
        loss = jnp.nan_to_num(objective(point), nan=jnp.inf, posinf=jnp.inf)
        return points.at[number].set(point), losses.at[number].set(loss)

    start = jnp.zeros(trials, jnp.float32), jnp.full(trials, jnp.inf, jnp.float32)
    points, losses = jax.lax.fori_loop(0, trials, trial, start)
    return points[losses.argmin()]
