"""The fully connected network of He, 3.5.1, and the convolutional one of 6.3.1.

Eq. 3.16 prints a sum where the text says mean squared error; this is the mean.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.data.calendar import clock_features
from meterax.common.data.windows import Window
from meterax.common.layers.conv import Conv
from meterax.forecasting.networks.base import (
    Covariates,
    ForecastNetwork,
    Prediction,
    point_prediction,
    register_network,
    scaled_past,
)
from meterax.forecasting.scales import Scale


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
