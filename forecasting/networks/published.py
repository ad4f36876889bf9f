"""Defines the published forecast networks: fully connected, convolutional and recurrent.

He's are the `FCN` (3.5.1) and the `CNN` (6.3.1). The loss here is a mean where his eq. 3.16 sums,
and the flagfiles of chapter 3 raise the learning rate to match.

Fekri's LSTM (6.1.2, 6.2.2) reads load and five calendar features, scaled by their natural ranges.
The thesis gives no window length, and this one reads 24 steps.

Yang and Youn's (V-A-3), after Kong et al., has two layers over a day. As published it reads one
min-max scaled reading a step, with one-hot weekday and time. With a `patch` it reads several a
step, which is that many times quicker, and without `plain` it measures them from the day's own
mean and is told the time by waves.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.data.calendar import calendar_features, clock_features
from meterax.common.data.windows import Window, masked_mean
from meterax.common.layers import LSTM, Conv
from meterax.common.training.descent import quick_uniform
from meterax.common.types import Params
from meterax.forecasting.networks.base import (
    Covariates,
    ForecastNetwork,
    Prediction,
    point_prediction,
    register_network,
    scaled_past,
)
from meterax.forecasting.networks.scales import Scale

_LAYERS, _IDENTITY_FEATURES = 2, 8
_DEVIATIONS_TO_Q90 = 1.2816


@register_network("fcn")
class FCN(ForecastNetwork):
    """Rectified layers on min-max scaled readings, and with `clock` on the time of day too."""

    inputs: int = 12
    hidden: tuple[int, ...] = (128, 128, 128)
    clock: bool = False

    @property
    def lookback(self) -> int:
        return self.inputs

    @nn.nowrap
    def with_units(self, units: int) -> "FCN":
        return self.clone(hidden=(units,) * len(self.hidden))

    def encode(self, past: jax.Array) -> jax.Array:
        return past

    @nn.compact
    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        x = self.encode(scaled_past(window, scale))
        if self.clock:  # At about the size of the readings.
            x = jnp.hstack([x, 0.3 * clock_features(window.slot, self.per_day)])
        for width in self.hidden:
            x = nn.relu(nn.Dense(width)(x))
        return point_prediction(nn.Dense(self.horizon)(x), window, x, scale)


@register_network("cnn")
class CNN(FCN):
    """Convolutions of three taps, then the layers of an `FCN`. He, 6.3.1 gives no sizes."""

    hidden: tuple[int, ...] = (32,)
    channels: tuple[int, ...] = (8, 8)

    def encode(self, past: jax.Array) -> jax.Array:
        x = past[:, None]
        for width in self.channels:
            x = nn.relu(Conv(width)(x))
        return jnp.ravel(x)


@register_network("lstm")
class CalendarLSTM(ForecastNetwork):
    """Its last output gives the whole horizon through one linear layer."""

    inputs: int = 24
    units: int = 32

    @property
    def lookback(self) -> int:
        return self.inputs

    @nn.compact
    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        calendar = calendar_features(window.slot + jnp.arange(-self.inputs, 0), self.per_day)
        steps = jnp.column_stack([scaled_past(window, scale), calendar])
        _, x = LSTM(steps.shape[1], self.units)(steps)
        return point_prediction(nn.Dense(self.horizon)(x), window, x, scale)


@register_network("stacked_lstm")
class StackedLSTM(ForecastNetwork):
    """With `mc_dropout`, a forecast is the mean of `samples` thinned networks, always the same.

    Attributes:
        units: of each layer.
        patch: readings in one step of the LSTM.
        plain: the published inputs.
        mc_dropout: share of each layer's outputs that are dropped.
        samples: S.
        homes: size of a table of learned identifiers; 0 for none. The first is an input, unless
            `for_home` picks another.
    """

    units: int = 24
    patch: int = 1
    plain: bool = True
    mc_dropout: float = 0.0
    samples: int = 20
    homes: int = 0

    @property
    def lookback(self) -> int:
        return -(-self.per_day // self.patch) * self.patch

    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        if not self.mc_dropout:
            return self.sample(window, scale, jnp.ones((_LAYERS, self.units)))
        masks = self.masks(jax.random.key(0), self.samples)
        if self.is_initializing():
            return self.sample(window, scale, masks[0])
        drawn = jax.vmap(lambda mask: self.sample(window, scale, mask))(masks)
        made = jax.tree.map(lambda leaf: leaf.mean(0), drawn)
        spread = _DEVIATIONS_TO_Q90 * drawn.mean.std(0)
        return made._replace(q10=made.mean - spread, q90=made.mean + spread)

    @nn.compact
    def sample(self, window: Window, scale: Scale, mask: jax.Array, home: Any = 0) -> Prediction:
        """The forecast of the network that `mask` [layers, units] leaves."""
        scale, x = self._inputs(window, scale)
        if self.homes:
            table = self.param("homes", nn.initializers.normal(), (self.homes, _IDENTITY_FEATURES))
            x = jnp.hstack([x, jnp.tile(jnp.asarray(table)[home], (len(x), 1))])
        for kept in mask:
            x = LSTM(x.shape[1], self.units).outputs(x) * kept[None]
        return point_prediction(nn.Dense(self.horizon)(x[-1]), window, x[-1], scale)

    @nn.nowrap
    def masks(self, key: jax.Array, count: int) -> jax.Array:
        kept = quick_uniform(key, (count, _LAYERS, self.units)) >= self.mc_dropout
        return kept / (1 - self.mc_dropout)

    @nn.nowrap
    def for_home(self, params: Params, identifier: jax.Array) -> tuple[ForecastNetwork, Any]:
        def own(path: Any, leaf: jax.Array) -> jax.Array:
            return jnp.take(leaf, identifier[None], -2) if path[-1].key == "homes" else leaf

        return self.clone(homes=min(self.homes, 1)), jax.tree.map_with_path(own, params)

    @nn.nowrap
    def error_unit(self, scale: Scale) -> jax.Array:
        return scale.span if self.plain else scale.noise

    def _inputs(self, window: Window, scale: Scale) -> tuple[Scale, jax.Array]:
        """The scale of the output, and [steps, features]."""
        slots = window.slot + jnp.arange(-self.lookback, 0)[self.patch - 1 :: self.patch]
        if self.plain:
            day, time = jnp.divmod(slots, self.per_day)
            past = scaled_past(window, scale).reshape(len(slots), -1)
            return scale, jnp.hstack([past, nn.one_hot(day % 7, 7), nn.one_hot(time, self.per_day)])
        level = masked_mean(window.past, window.past_mask, empty=scale.low)
        variance = masked_mean((window.past - level) ** 2, window.past_mask)
        unit = jnp.sqrt(variance + (0.1 * scale.noise) ** 2)
        own = Scale(level, unit, unit)
        # The first readings of the past are yesterday's at the times to come.
        past = scaled_past(window, own)
        whole = jnp.hstack([past[:3], jnp.log(unit / scale.noise), (level - scale.low) / unit])
        columns = past.reshape(len(slots), -1), jnp.tile(whole, (len(slots), 1))
        return own, jnp.hstack(
            [jnp.arcsinh(jnp.hstack(columns)), clock_features(slots, self.per_day)]
        )
