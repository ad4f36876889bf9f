"""The LSTM forecaster of Fekri, 6.1.2 and 6.2.2: load and five calendar features in, one layer.

The thesis gives no window length; this reads 24 steps. Calendar features are scaled by their
natural ranges.
"""

import flax.linen as nn
import jax.numpy as jnp

from meterax.common.data.calendar import calendar_features
from meterax.common.data.windows import Window
from meterax.common.layers.lstm import LSTM
from meterax.forecasting.base import ForecastNetwork, Prediction, point_prediction, scaled_past
from meterax.forecasting.scales import Scale


class CalendarLSTM(ForecastNetwork):
    """Its last output gives the whole horizon through one linear layer."""

    inputs: int = 24
    units: int = 32

    @property
    def lookback(self) -> int:
        return self.inputs

    @nn.nowrap
    def with_units(self, units: int) -> "CalendarLSTM":
        return self.clone(units=units)

    @nn.compact
    def __call__(self, window: Window, scale: Scale) -> Prediction:
        calendar = calendar_features(window.slot + jnp.arange(-self.inputs, 0), self.per_day)
        steps = jnp.column_stack([scaled_past(window, scale), calendar])
        _, x = LSTM(steps.shape[1], self.units)(steps)
        return point_prediction(nn.Dense(self.horizon)(x), window, x, scale)
