"""What every forecast model takes and gives."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import Window, masked_mean
from meterax.common.settings import check_horizon
from meterax.forecasting.scales import Scale

# A long horizon is learned and checked on this many of its steps in each window.
_MOST_LEADS = 24


class Prediction(NamedTuple):
    """A forecast for each lead of a window, in kW and before calibration.

    Attributes:
        mean: [targets].
        q10: [targets], the 10% quantile.
        q90: [targets], the 90% quantile.
        unit: a scalar, the size of a typical error.
        features: [targets, n], the last hidden layer.
    """

    mean: jax.Array
    q10: jax.Array
    q90: jax.Array
    unit: jax.Array
    features: jax.Array


class ForecastNetwork(nn.Module):
    """A network for one window of one home; `vmap` batches it. It never reads `window.future`.

    Attributes:
        per_day: steps in a day.
        horizon: steps to forecast.
    """

    per_day: int
    horizon: int

    def __post_init__(self) -> None:
        check_horizon(self.horizon)
        super().__post_init__()

    @property
    def lookback(self) -> int:
        """The steps of past that a window must hold."""
        raise NotImplementedError

    def __call__(self, window: Window, scale: Scale) -> Prediction:
        raise NotImplementedError

    @nn.nowrap
    def with_units(self, units: int) -> "ForecastNetwork":
        """The same network, with a first layer of this width and the others in proportion."""
        raise NotImplementedError

    @nn.nowrap
    def for_home(self, params: Any, identifier: jax.Array) -> tuple["ForecastNetwork", Any]:
        """The network and parameters for one of the homes that it tells apart; 0 is a stranger."""
        return self, params

    @nn.nowrap
    def error_unit(self, scale: Scale) -> jax.Array:
        """What errors are divided by, so that large homes do not outweigh small ones."""
        return scale.span

    @nn.nowrap
    def target_losses(self, made: Prediction, actual: jax.Array, scale: Scale) -> jax.Array:
        """The training loss of each target."""
        return ((made.mean - actual) / self.error_unit(scale)) ** 2

    @nn.nowrap
    def loss(self, params: Any, windows: Window, scale: Scale) -> jax.Array:
        """The mean loss over the scored targets of a batch of one home's windows."""
        made: Any = jax.vmap(lambda window: self.apply(params, window, scale))(windows)
        return masked_mean(self.target_losses(made, windows.future, scale), self.scored(windows))

    @nn.nowrap
    def augment(self, key: jax.Array, windows: Window) -> Window:
        """A batch of windows as the model wants to be trained on them."""
        return windows

    @nn.nowrap
    def spread_leads(self) -> np.ndarray:
        """The whole horizon, or steps spread evenly over a long one."""
        return np.linspace(0, self.horizon - 1, min(self.horizon, _MOST_LEADS)).astype(np.int32)

    @nn.nowrap
    def scored(self, windows: Window) -> jax.Array:
        """The targets that were read, of windows with enough past to forecast from."""
        needed = min(self.per_day, (self.lookback + 1) // 2)
        recent = windows.past_mask[..., -7 * self.per_day :].sum(-1, keepdims=True)
        return windows.future_mask & (recent >= needed)

    @nn.nowrap
    def initial_params(self, key: jax.Array) -> dict:
        past, future = jnp.zeros(self.lookback), jnp.zeros(1)
        window = Window(past, past == 0, future, future == 0, jnp.zeros(1, int), jnp.array(0))
        return dict(jax.jit(self.init)(key, window, Scale(*jnp.ones(3))))


def point_prediction(
    ahead: jax.Array, window: Window, features: jax.Array, scale: Scale
) -> Prediction:
    """Picks the leads from a min-max scaled horizon, and guesses a band for calibration to fix."""
    if len(ahead) > 1:
        ahead = ahead[jnp.minimum(window.leads, len(ahead) - 1)]
    mean = scale.low + scale.span * jnp.broadcast_to(ahead, window.leads.shape)
    features = jnp.broadcast_to(features, (len(mean), features.shape[-1]))
    return Prediction(mean, mean - scale.noise, mean + scale.noise, scale.noise, features)


def scaled_past(window: Window, scale: Scale) -> jax.Array:
    """The past between 0 and 1 (He, eq. 3.20), with its own mean in its gaps."""
    mean = masked_mean(window.past, window.past_mask, empty=scale.low)
    filled = jnp.where(window.past_mask, window.past, mean)
    return (filled - scale.low) / scale.span
