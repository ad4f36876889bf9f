"""A home fine-tunes a shared model on the days that it has (He, 6.2.2), and is scaled by them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.data.windows import Window, gather_window
from meterax.common.training.descent import descend
from meterax.forecasting.base import ForecastNetwork
from meterax.forecasting.scales import Scale, measure_scale

MOST_DAYS = 28

# So that the outer loop moves the rates' logarithms faster than the weights.
_LOG_RATE_UNIT = 5


class Pairs(NamedTuple):
    """Windows of one home, its scale, and a weight for each of [windows, targets]."""

    windows: Window
    scale: Scale
    weights: jax.Array


class Transfer(NamedTuple):
    """Steps of gradient descent on all pairs of a home's last 28 days at most (eq. 6.6).

    Attributes:
        steps: W.
        rate: ε.
        clip: a smooth limit on the norm of a gradient; 0 for none.
        summed: whether the loss is a sum over the pairs (eq. 6.3), or their mean.
    """

    steps: Any
    rate: Any
    clip: Any = 0.0
    summed: Any = False

    def adapt(self, model: ForecastNetwork, params: Any, pairs: Pairs) -> Any:
        """The home's own parameters; the shared ones if fine-tuning diverges."""
        loss = functools.partial(pairs_loss, model, pairs=pairs)
        tuned = descend(loss, params, learned_rates(self.rate, params), self.steps, self.clip)
        finite = jnp.isfinite(pairs_loss(model, tuned, pairs))
        return jax.tree.map(lambda new, old: jnp.where(finite, new, old), tuned, params)


def learned_rates(rate: Any, params: Any) -> Any:
    """`rate` times a factor for each weight, if the model has learned `rates` (Li et al. 2017)."""
    if "rates" not in params:
        return rate
    rates = jax.tree.map(lambda log: rate * jnp.exp(_LOG_RATE_UNIT * log), params["rates"])
    return {"params": rates, "rates": 0.0}


def pairs_loss(model: ForecastNetwork, params: Any, pairs: Pairs) -> jax.Array:
    made: Any = jax.vmap(lambda window: model.apply(params, window, pairs.scale))(pairs.windows)
    return jnp.sum(pairs.weights * model.target_losses(made, pairs.windows.future, pairs.scale))


def weigh(windows: Window, scale: Scale, summed: Any) -> Pairs:
    """A target counts if any of its past was read: a short history has none to spare."""
    scored = windows.future_mask & windows.past_mask.any(-1, keepdims=True)
    return Pairs(windows, scale, scored / jnp.where(summed, 1, jnp.maximum(scored.sum(), 1)))


def windows_at(
    model: ForecastNetwork, series: jax.Array, origins: jax.Array, first_slot: jax.Array | int
) -> Window:
    leads = jnp.arange(model.horizon)
    return jax.vmap(
        lambda origin: gather_window(series, origin, model.lookback, leads, None, first_slot)
    )(origins)


def history_pairs(
    model: ForecastNetwork,
    series: jax.Array,
    stop: jax.Array | int,
    days: int,
    first_slot: jax.Array | int,
    summed: Any,
    origins: jax.Array | None = None,
) -> Pairs:
    """From the `days` before `stop` alone: every pair, or those at `origins` within the days."""
    length = days * model.per_day
    cut = gather_window(series, stop, length, jnp.zeros(0, int))
    history = jnp.where(cut.past_mask, cut.past, jnp.nan)
    origins = jnp.arange(length) if origins is None else origins
    windows = windows_at(model, history, origins, first_slot + stop - length)
    return weigh(windows, measure_scale(history, length, model.per_day), summed)
