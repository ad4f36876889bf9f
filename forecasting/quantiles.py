"""Quantile levels: their columns, and any level from those that a network gives."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.errors import MeteraxError

BAND = (0.1, 0.9)
DECILES = tuple(tenth / 10 for tenth in range(1, 10))
# The levels that are learned or calibrated. Others lie between or beyond these.
LEVELS = (0.01, 0.05, *DECILES, 0.95, 0.99)


def parse_levels(levels: Iterable[float | str]) -> tuple[float, ...]:
    """In order, each once."""
    found = set()
    for level in levels:
        try:
            number = round(float(level), 6)
        except ValueError:
            number = np.nan
        if not 0 < number < 1:
            raise MeteraxError(
                f"--quantiles holds '{level}'. Give levels between 0 and 1, such as 0.05,0.5,0.95."
            )
        found.add(number)
    return tuple(sorted(found))


def column_name(level: float) -> str:
    """`q5` for 0.05, and `q97.5` for 0.975."""
    return f"q{round(100 * level, 4):g}"


def mean_of(quantiles: jax.Array) -> jax.Array:
    """Of quantiles [..., LEVELS], each standing for the levels that are nearest to it."""
    middles = (np.array(LEVELS[1:]) + LEVELS[:-1]) / 2
    shares = np.diff(middles, prepend=0, append=1).astype(np.float32)
    return jnp.matmul(quantiles, shares, precision="highest")


def interpolate(
    quantiles: jax.Array, known: tuple[float, ...], wanted: tuple[float, ...]
) -> jax.Array:
    """[..., wanted] of quantiles [..., known], linear in the log-odds: tails are exponential."""
    at, to = (np.log(np.array(levels) / (1 - np.array(levels))) for levels in (known, wanted))
    left = (np.searchsorted(at, to, "right") - 1).clip(0, len(at) - 2)
    share = ((to - at[left]) / np.diff(at)[left]).astype(np.float32)
    share = share.reshape(*[1] * (quantiles.ndim - 1), -1)
    low, high = quantiles[..., left], quantiles[..., left + 1]
    # Rounding must not lift one above the next known quantile.
    between = jnp.minimum(low + share * (high - low), high)
    return jnp.where(share < 1, between, high + (share - 1) * (high - low))
