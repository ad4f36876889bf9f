"""A home fine-tunes a shared model on the days that it has (He, 6.2.2), and is scaled by them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.data.windows import Window, gather_window
from meterax.common.training.descent import descend
from meterax.forecasting.base import ForecastModel
from meterax.forecasting.scales import Scale, measure_scale

MOST_DAYS = 28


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

    def adapt(self, model: ForecastModel, params: Any, pairs: Pairs) -> Any:
        """The home's own parameters; the shared ones if fine-tuning diverges."""
        tuned = descend(
            lambda params: pairs_loss(model, params, pairs),
            params,
            self.rate,
            self.steps,
            self.clip,
        )
        finite = jnp.isfinite(pairs_loss(model, tuned, pairs))
        return jax.tree.map(lambda new, old: jnp.where(finite, new, old), tuned, params)


def pairs_loss(model: ForecastModel, params: Any, pairs: Pairs) -> jax.Array:
    made: Any = jax.vmap(lambda window: model.apply(params, window, pairs.scale))(pairs.windows)
    return jnp.sum(pairs.weights * model.target_losses(made, pairs.windows.future, pairs.scale))


def weigh(model: ForecastModel, windows: Window, scale: Scale, summed: Any) -> Pairs:
    scored = model.scored(windows)
    return Pairs(windows, scale, scored / jnp.where(summed, 1, jnp.maximum(scored.sum(), 1)))


def windows_at(
    model: ForecastModel, series: jax.Array, origins: jax.Array, first_slot: jax.Array | int
) -> Window:
    leads = jnp.asarray(model.spread_leads())
    return jax.vmap(
        lambda origin: gather_window(series, origin, model.lookback, leads, None, first_slot)
    )(origins)


def history_pairs(
    model: ForecastModel,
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
    return weigh(model, windows, measure_scale(history, length, model.per_day), summed)
