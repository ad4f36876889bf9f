"""A home fine-tunes a shared model on the days that it has (He, 6.2.2), and is scaled by them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.data.windows import gather_window
from meterax.common.training.descent import descend
from meterax.common.types import Array, Params
from meterax.forecasting.networks.base import Example, ForecastNetwork
from meterax.forecasting.scales import Scale, measure_scale

MOST_DAYS = 28

# So that the outer loop moves the rates' logarithms faster than the weights.
_LOG_RATE_UNIT = 5


class Pairs(NamedTuple):
    """Windows of one home, its scale, and a weight for each of [windows, targets]."""

    examples: Example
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

    steps: Array
    rate: Array
    clip: Array = 0.0
    summed: Array = False

    def adapt(self, model: ForecastNetwork, params: Params, pairs: Pairs) -> Params:
        """The home's own parameters; the shared ones if fine-tuning diverges."""
        loss = functools.partial(pairs_loss, model, pairs=pairs)
        tuned = descend(loss, params, learned_rates(self.rate, params), self.steps, self.clip)
        finite = jnp.isfinite(pairs_loss(model, tuned, pairs))
        return jax.tree.map(lambda new, old: jnp.where(finite, new, old), tuned, params)


def learned_rates(rate: Array, params: Params) -> Params:
    """`rate` times a factor for each weight, if the model has learned `rates` (Li et al. 2017)."""
    if "rates" not in params:
        return rate
    rates = jax.tree.map(lambda log: rate * jnp.exp(_LOG_RATE_UNIT * log), params["rates"])
    return {"params": rates, "rates": 0.0}


def pairs_loss(model: ForecastNetwork, params: Params, pairs: Pairs) -> jax.Array:
    examples, scale, weights = pairs
    made = jax.vmap(lambda example: model.predict(params, example, scale))(examples)
    return jnp.sum(weights * model.target_losses(made, examples.window.future, scale))


def weigh(examples: Example, scale: Scale, summed: Array) -> Pairs:
    """A target counts if any of its past was read: a short history has none to spare."""
    scored = examples.window.future_mask & examples.window.past_mask.any(-1, keepdims=True)
    return Pairs(examples, scale, scored / jnp.where(summed, 1, jnp.maximum(scored.sum(), 1)))


def examples_at(
    model: ForecastNetwork,
    series: jax.Array,
    covariates: jax.Array | None,
    origins: jax.Array,
    first_slot: Array,
) -> Example:
    leads = jnp.arange(model.horizon)
    return jax.vmap(lambda at: model.gather(series, covariates, at, leads, None, first_slot))(
        origins
    )


def history_pairs(
    model: ForecastNetwork,
    series: jax.Array,
    stop: jax.Array | int,
    days: int,
    first_slot: jax.Array | int,
    summed: Array,
    covariates: jax.Array | None = None,
    origins: jax.Array | None = None,
) -> Pairs:
    """From the `days` before `stop` alone: every pair, or those at `origins` within the days."""
    length = days * model.per_day
    cut = gather_window(series, stop, length, jnp.zeros(0, int))
    history = jnp.where(cut.past_mask, cut.past, jnp.nan)
    origins = jnp.arange(length) if origins is None else origins
    windows = examples_at(model, history, None, origins, first_slot + stop - length).window
    beside = jax.vmap(model.gather_covariates, (None, 0))(covariates, origins + stop - length)
    return weigh(Example(windows, beside), measure_scale(history, length, model.per_day), summed)
