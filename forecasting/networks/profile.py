"""The default forecast model, meterax's own.

It corrects the seven-day mean. Simple forecasts propose corrections: longer profiles, the same kind
of day, yesterday, the last surprise carried on, and past days weighted by attention. One small
network, shared by all steps of the horizon, says how much of each to take, and gives two quantiles.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.data.windows import Window
from meterax.common.evaluation.metrics import pinball
from meterax.forecasting.networks import profile_features as features
from meterax.forecasting.networks.base import (
    Covariates,
    ForecastNetwork,
    Prediction,
    register_network,
    shorten_some,
)
from meterax.forecasting.scales import Scale

_QUANTILE_WEIGHT = 0.3


@register_network("profile")
class ProfileNet(ForecastNetwork):
    """Works at any step that divides a day, for any horizon, from 1 to 28 days of past.

    Attributes:
        hidden: widths of the layers.
        heads: attention-weighted profiles.
    """

    hidden: tuple[int, ...] = (128, 64)
    heads: int = 4

    @property
    def lookback(self) -> int:
        return features.DAYS * self.per_day

    @nn.nowrap
    def with_units(self, units: int) -> "ProfileNet":
        return self.clone(hidden=(units, (units + 1) // 2))

    @nn.compact
    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        past, column = features.fold(window), window.leads % self.per_day
        weekly_mean = past.profiles[0, column]

        days = _squash(features.day_features(past, window.slot))
        logits = nn.Dense(self.heads, name="attention")(nn.relu(nn.Dense(16, name="days")(days)))
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(0, keepdims=True)))
        attended = (past.values.T[column] @ weights) / (past.mask.T[column] @ weights + 1e-4)

        corrections, context = features.target_features(past, window.slot, window.leads)
        corrections = jnp.hstack([corrections, attended - weekly_mean[:, None]])
        x = nn.Dense(self.hidden[0], name="target")(_squash(jnp.hstack([corrections, context])))
        whole = _squash(features.window_features(past))
        x = nn.relu(x + nn.Dense(self.hidden[0], use_bias=False, name="window")(whole)[None])
        for width in self.hidden[1:]:
            x = nn.relu(nn.Dense(width)(x))

        # Zero weights make the untrained model the seven-day mean.
        out = nn.Dense(3 + corrections.shape[1], kernel_init=nn.initializers.zeros, name="out")(x)
        mean = weekly_mean + out[:, 0] + 0.3 * (out[:, 3:] * corrections).sum(1)
        centre = jax.lax.stop_gradient(mean)
        scaled = jnp.stack([mean, centre - 0.5 + out[:, 1], centre + 0.7 + out[:, 2]])
        kw = past.level + past.unit * scaled
        return Prediction(kw[0], kw[1], kw[2], past.unit, x)

    @nn.nowrap
    def error_unit(self, scale: Scale) -> jax.Array:
        return scale.noise

    @nn.nowrap
    def target_losses(self, made: Prediction, actual: jax.Array, scale: Scale) -> jax.Array:
        quantiles = pinball(actual - made.q10, 0.1) + pinball(actual - made.q90, 0.9)
        squared = super().target_losses(made, actual, scale)
        return squared + _QUANTILE_WEIGHT * quantiles / scale.noise

    @nn.nowrap
    def augment(self, key: jax.Array, windows: Window) -> Window:
        return shorten_some(key, windows, self.per_day)


def _squash(x: jax.Array) -> jax.Array:
    """Nearly linear near zero, and a square root for spikes."""
    return x * jax.lax.rsqrt(1 + jnp.abs(x) / 4)
