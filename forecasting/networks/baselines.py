"""Forecasts that need no training. Where a gap hides a value, each uses the latest one before."""

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import Window, masked_mean
from meterax.common.types import Params
from meterax.forecasting.networks.base import Covariates, ForecastNetwork, Prediction
from meterax.forecasting.networks.scales import Scale


class Baseline(ForecastNetwork):
    """A rule on the past week, as it was read."""

    screens = False

    @property
    def lookback(self) -> int:
        return 7 * self.per_day

    @staticmethod
    def profile(days: jax.Array, mask: jax.Array) -> jax.Array:
        """The next day's steps, from [7, steps in a day] that end at the origin."""
        raise NotImplementedError

    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        profile = self.profile(window.past.reshape(7, -1), window.past_mask.reshape(7, -1))
        mean = profile[window.leads % self.per_day]
        features = jnp.zeros((len(mean), 0))
        return Prediction(mean, mean - scale.noise, mean + scale.noise, scale.noise, features)


class Persistence(Baseline):
    """The last reading, for the whole horizon."""

    bridges_silence = True

    @staticmethod
    def profile(days: jax.Array, mask: jax.Array) -> jax.Array:
        return jnp.full(days.shape[1], _latest(days.ravel(), mask.ravel()))


class Yesterday(Baseline):
    """The same time on the last day before the origin."""

    bridges_silence = True

    @staticmethod
    def profile(days: jax.Array, mask: jax.Array) -> jax.Array:
        return jnp.where(mask.any(0), jax.vmap(_latest, 1)(days, mask), masked_mean(days, mask))


class WeeklyMean(Baseline):
    """The mean of the same time over the seven days before the origin: the reference."""

    @staticmethod
    def profile(days: jax.Array, mask: jax.Array) -> jax.Array:
        return masked_mean(days, mask, axis=0, empty=masked_mean(days, mask))


BASELINES = {"persistence": Persistence, "yesterday": Yesterday, "weekly_mean": WeeklyMean}
REFERENCE = "weekly_mean"


class _AnyBaseline(Baseline):
    """The one of `BASELINES` whose number is its parameter."""

    def profile(self, days: jax.Array, mask: jax.Array) -> jax.Array:  # type: ignore[override]
        profiles = (rule.profile(days, mask) for rule in BASELINES.values())
        return jax.lax.select_n(self.get_variable("params", "rule"), *profiles)


def as_any_baseline(network: ForecastNetwork, params: Params) -> tuple[ForecastNetwork, Params]:
    """A baseline in a form that is one program for them all, though it bridges no silence.

    Any other network stays as it is.
    """
    if type(network) not in (rules := list[type](BASELINES.values())):
        return network, params
    number = np.array([rules.index(type(network))], np.int32)
    return _AnyBaseline(network.per_day, network.horizon), {"params": {"rule": number}}


def _latest(values: jax.Array, mask: jax.Array) -> jax.Array:
    return values[jnp.max(jnp.arange(len(values)) * mask)]
