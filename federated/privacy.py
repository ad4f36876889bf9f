"""Differential privacy for whole clients: the Poisson-sampled Gaussian mechanism.

Two federations are neighbours if one client's data is replaced by none at all. The number of
clients is public. Accounting is by privacy loss distributions, from the `dp-accounting` package.
"""

import dataclasses
import functools
import math
import secrets
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common import processes
from meterax.common.errors import MeteraxError
from meterax.common.parallel import ABSENT
from meterax.common.settings import is_traced
from meterax.common.types import Array, Params, PyTree

_LEAST_NOISE, _BIT_SHARE = 0.25, 0.05
# The chance that more clients join a round than it has slots. It is far below any δ.
_OVERFLOW_CHANCE = 1e-30


class Guarantee(NamedTuple):
    """Records the (ε, δ) that a training spent, and all that an accountant needs to check it.

    Without a `secret_seed` the training is a study, and guarantees nothing: whoever knows the seed
    can take the noise out again.
    """

    epsilon: float
    delta: float
    clip: float
    noise_multiplier: float
    sampling_rate: float
    rounds: int
    secret_seed: bool

    @property
    def privacy(self) -> "Privacy":
        return Privacy(self.clip, self.noise_multiplier)


@dataclasses.dataclass(frozen=True)
class Privacy:
    """Clips the clients' changes in each round, and adds noise to their sum.

    The noise follows from the key of the training, so a guarantee needs `secret_key()`. Changes and
    noise are added in units of the clip, where no choice of clip or rate can round the noise away.

    Attributes:
        clip: the largest Euclidean norm of one client's change.
        noise_multiplier: the noise on their sum has this times `clip` as its standard deviation.
    """

    clip: float
    noise_multiplier: float

    def __post_init__(self) -> None:
        if not (self.clip > 0 and (is_traced(self.noise_multiplier) or self.noise_multiplier >= 0)):
            raise MeteraxError(
                "Privacy needs a clip above 0 and a noise multiplier of at least 0, "
                f"not {self.clip} and {self.noise_multiplier}."
            )

    @classmethod
    def calibrated(
        cls, epsilon: float, delta: float, clip: float, share: float, rounds: int
    ) -> "Privacy":
        """Finds the least noise for (ε, δ) after `rounds` that each join with chance `share`."""
        if not (epsilon > 0 and 0 < delta < 1 and 0 < share <= 1):
            raise MeteraxError(
                "Privacy needs an epsilon above 0, a delta between 0 and 1, and a cohort no larger "
                f"than the population; not {epsilon}, {delta} and a share of {share:g}."
            )
        return cls(clip, _least_noise(epsilon, delta, share, rounds))

    def epsilon(self, delta: float, share: float, rounds: int) -> float:
        """Returns the ε spent after `rounds` in which a client joins with chance `share`."""
        event = _event(share, rounds, self.noise_multiplier)
        return float(_accountant().compose(event).get_epsilon(delta))

    def init(self) -> PyTree:
        """Returns what the server carries from round to round."""
        return None

    def bounded(self, change: Params, present: jax.Array, state: PyTree) -> PyTree:
        """Returns a client's summand, of norm 1 at most. It is zero unless `present`."""
        return optax.tree.scale(present, _in_clips(change, self.clip))

    def mean(self, total: PyTree, cohort: int, state: PyTree) -> tuple[Params, PyTree]:
        """Divides the noisy sum by the expected cohort. The true one would say who took part."""
        return optax.tree.scale(self.clip / cohort, total), state

    def noised(self, key: jax.Array, total: Params) -> Params:
        noise = optax.tree.random_like(key, total)
        return optax.tree.add_scale(total, self.noise_multiplier, noise)


@dataclasses.dataclass(frozen=True)
class AdaptivePrivacy(Privacy):
    """Moves the clip from `clip` to a `quantile` of the updates' norms (Andrew et al. 2021).

    Each client also reports whether it was clipped. That bit takes a twentieth of its summand's
    squared norm, so the accounted noise covers both, and the update gets 2.6% more of it.
    """

    quantile: float = 0.5
    rate: float = 0.2

    def init(self) -> jax.Array:
        return jnp.float32(self.clip)

    def bounded(self, change: Params, present: jax.Array, state: jax.Array) -> PyTree:
        bit = jnp.where(optax.tree.norm(change) <= state, 1.0, -1.0)
        unit = optax.tree.scale((1 - _BIT_SHARE) ** 0.5, _in_clips(change, state))
        return optax.tree.scale(present, (unit, _BIT_SHARE**0.5 * bit))

    def mean(self, total: PyTree, cohort: int, state: jax.Array) -> tuple[Params, jax.Array]:
        unit, bit = optax.tree.scale(1 / cohort, total)
        unclipped = (1 + bit / _BIT_SHARE**0.5) / 2
        change = optax.tree.scale(state / (1 - _BIT_SHARE) ** 0.5, unit)
        return change, state * jnp.exp(-self.rate * (unclipped - self.quantile))


def poisson_cohort(key: jax.Array, cohort: int, population: int) -> jax.Array:
    """Lets each client join independently, `cohort` on average. The other slots are `ABSENT`."""
    joins = jax.random.bernoulli(key, cohort / population, (population,))
    return jnp.nonzero(joins, size=poisson_slots(cohort, population), fill_value=ABSENT)[0]


def poisson_slots(cohort: int, population: int) -> int:
    """Bounds the clients that join such a round, by Bernstein's inequality."""
    surprise = -math.log(_OVERFLOW_CHANCE)
    return min(population, math.ceil(cohort + 2 * surprise / 3 + (2 * surprise * cohort) ** 0.5))


def secret_key() -> jax.Array:
    """Draws a key that nobody knows from the operating system. All processes get the same one."""
    secret = np.frombuffer(secrets.token_bytes(8), np.uint32)
    return jax.random.wrap_key_data(processes.from_leader(secret), impl="threefry2x32")


def clip_norm(tree: Params, norm: Array) -> Params:
    return optax.tree.scale(norm / jnp.maximum(optax.tree.norm(tree), norm), tree)


def _in_clips(change: Params, clip: Array) -> Params:
    """Clips a change, in units of the clip. Dividing first keeps its norm within float32."""
    largest = optax.tree.max(jax.tree.map(jnp.abs, change))
    unit = jnp.maximum(largest, clip).clip(np.finfo(np.float32).tiny)
    return clip_norm(jax.tree.map(lambda leaf: leaf / unit, change), 1.0)


@functools.cache
def _least_noise(epsilon: float, delta: float, share: float, rounds: int) -> float:
    def enough(multiplier: float) -> bool:
        return Privacy(1.0, multiplier).epsilon(delta, share, rounds) <= epsilon

    # From above, because the accountant is slow for little noise.
    high = 8.0
    while not enough(high):
        if (high := 2 * high) > 1e6:
            raise MeteraxError(f"No noise reaches epsilon={epsilon}. Give a larger --epsilon.")
    while high > _LEAST_NOISE and enough(high / 2):
        high /= 2
    low = high / 2 if high > _LEAST_NOISE else high
    while high > 1.002 * low:
        middle = (low + high) / 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _event(share: float, rounds: int, multiplier: float) -> Any:
    events = require_accountant()
    one_round = events.PoissonSampledDpEvent(share, events.GaussianDpEvent(multiplier))
    return events.SelfComposedDpEvent(one_round, rounds)


def _accountant() -> Any:
    # Its rounding is pessimistic, so a coarser grid only overstates ε a little.
    return require_accountant().pld.PLDAccountant(value_discretization_interval=1e-3)


def require_accountant() -> Any:
    try:
        import dp_accounting
    except ImportError:
        raise MeteraxError(
            "Privacy accounting needs dp-accounting: pip install 'meterax[privacy]'"
        ) from None
    return dp_accounting
