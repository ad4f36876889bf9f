"""Metropolis-Hastings sampling from a generator and a discriminator (Turner et al. 2019)."""

import jax
import jax.numpy as jnp
import numpy as np


def last_of_chain(key: jax.Array, log_odds: jax.Array) -> jax.Array:
    """The index of the proposal at which a chain through all of them ends.

    `log_odds` [proposals] are those that each is real, as a calibrated discriminator gives them.
    The chain starts at the first proposal, not at a real sample, which a model must not hold.
    """

    def advance(current: jax.Array, pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        proposal, chance = pair
        accepted = jnp.log(chance) < log_odds[proposal] - log_odds[current]
        return jnp.where(accepted, proposal, current), None

    pairs = jnp.arange(len(log_odds)), jax.random.uniform(key, log_odds.shape)
    return jax.lax.scan(advance, pairs[0][0], pairs)[0]


def calibrate(real: np.ndarray, fake: np.ndarray) -> float:
    """The slope from a critic's score to log-odds, from scores of windows that it has not learned.

    Scores come in pairs of one meter and time, and only their differences are used, since a chain
    compares nothing else. A critic that ranks no better than chance gets 0, and changes nothing.
    """
    from scipy.optimize import minimize_scalar

    size = np.std(real - fake) + 1e-9
    gaps = (real - fake) / size
    found = minimize_scalar(lambda slope: np.logaddexp(0, -slope * gaps).mean(), bounds=(0, 10))
    return float(found.x / size)
