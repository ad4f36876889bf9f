"""Defines `ProfileNet`, meterax's small forecast network, which reads four weeks of past.

It corrects the seven-day mean. Simple forecasts propose corrections: longer profiles, the same kind
of day, yesterday, the last surprise carried on, and past days weighted by attention. One small
network, shared by all steps of the horizon, says how much of each to take, and gives two quantiles.

The past is folded into rows of one day that end at the origin, so that a column is one time of day.
Values are measured from the last week's mean in units of the recent standard deviation: a flat and
a factory look alike, and nothing depends on statistics of the training data.

No feature says how much past there is, or which working day it is. With few weeks of data those
act as a date, from which a network learns the weather of its training span.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import Window, masked_mean
from meterax.common.evaluation import pinball
from meterax.common.hardware import exact_products
from meterax.forecasting.networks.base import (
    Covariates,
    ForecastNetwork,
    Prediction,
    register_network,
    shorten_some,
)
from meterax.forecasting.networks.scales import TINY_KW, Scale

_QUANTILE_WEIGHT = 0.3
DAYS = 28
AGE = np.arange(DAYS, 0, -1)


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
        return DAYS * self.per_day

    @nn.nowrap
    def with_units(self, units: int) -> "ProfileNet":
        return self.clone(hidden=(units, (units + 1) // 2))

    @nn.compact
    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        past, column = fold(window), window.leads % self.per_day
        weekly_mean = past.profiles[0, column]

        days = _squash(day_features(past, window.slot))
        logits = nn.Dense(self.heads, name="attention")(nn.relu(nn.Dense(16, name="days")(days)))
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits.max(0, keepdims=True)))
        attended = (past.values.T[column] @ weights) / (past.mask.T[column] @ weights + 1e-4)

        corrections, context = target_features(past, window.slot, window.leads)
        corrections = jnp.hstack([corrections, attended - weekly_mean[:, None]])
        x = nn.Dense(self.hidden[0], name="target")(_squash(jnp.hstack([corrections, context])))
        whole = _squash(window_features(past))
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


class Past(NamedTuple):
    """A window's past, folded and standardised. Rows are days, oldest first.

    Attributes:
        level: the last week's mean, in kW.
        unit: the standard deviation around it, in kW.
        values: [days, steps], zero in gaps.
        mask: [days, steps], one where read.
        profiles: [4, steps], the mean day of the last 7, 3, 14 and 28 days.
        surprises: [days, steps], values less the 28-day profile.
        endings: [days, 4], mean surprise over each row's last step, and last 2, 4 and 8 hours.
        day_means: [days], the mean value.
        day_noise: [days], the root mean square surprise.
    """

    level: jax.Array
    unit: jax.Array
    values: jax.Array
    mask: jax.Array
    profiles: jax.Array
    surprises: jax.Array
    endings: jax.Array
    day_means: jax.Array
    day_noise: jax.Array

    @property
    def per_day(self) -> int:
        return self.values.shape[1]

    @property
    def hour(self) -> int:
        return max(1, self.per_day // 24)

    @property
    def filled(self) -> jax.Array:
        """Values with the 28-day profile in their gaps."""
        return self.surprises + self.profiles[-1:]


def fold(window: Window) -> Past:
    kw = window.past.reshape(DAYS, -1)
    mask, per_day = window.past_mask.reshape(kw.shape).astype(kw.dtype), kw.shape[1]
    level = masked_mean(kw[-7:], mask[-7:])
    squares = (kw - level) ** 2
    variance = (masked_mean(squares[-7:], mask[-7:]) + masked_mean(squares, mask)) / 2
    unit = jnp.sqrt(variance + (0.05 * level) ** 2 + TINY_KW**2)
    values = (kw - level) / unit * mask
    recent = jnp.array([days >= AGE for days in (7, 3, 14, DAYS)], np.float32)
    with exact_products():
        profiles = (recent @ values) / jnp.maximum(recent @ mask, 1)
    surprises = (values - profiles[-1:]) * mask
    spans = np.clip(np.array([[0, 2, 4, 8]]) * per_day // 24, 1, per_day)
    endings = surprises @ ((np.arange(per_day, 0, -1)[:, None] <= spans) / spans).astype(np.float32)
    day_means = masked_mean(values, mask, axis=1)
    day_noise = jnp.sqrt(masked_mean(surprises**2, mask, axis=1))
    return Past(level, unit, values, mask, profiles, surprises, endings, day_means, day_noise)


def day_features(past: Past, slot: jax.Array) -> jax.Array:
    """[days, n]: how much each past day, and the run-up to it, resembles the day to come."""
    coming = (slot + past.per_day // 2) // past.per_day
    run_up = jnp.pad(past.endings[:-1], ((1, 0), (0, 0)))
    means, noise = past.day_means, past.day_noise
    columns = [
        jnp.abs(jnp.pad(means[:-1], (1, 0)) - means[-1]),
        *(means, means - means[-1], jnp.abs(means - means[-1]), noise, noise - noise[-1]),
        jnp.log(AGE) - 2,
        jnp.asarray(AGE % 7 == 0),
        _is_weekend(coming - AGE) == _is_weekend(coming),
    ]
    return jnp.column_stack([jnp.abs(run_up - past.endings[-1:]), *columns])


def window_features(past: Past) -> jax.Array:
    """[n]: the last readings and days, and how predictable this home is."""
    filled, week = past.filled, past.values[-7:]
    return jnp.hstack(
        [
            *(filled.ravel()[-4:], past.surprises.ravel()[-4:], past.profiles[-1, -2:]),
            *(past.day_means[-7:], past.day_noise[-3:], 4 * _autocorrelations(past)),
            *(filled[-1].min(), filled[-1].max(), filled[-7:].min(), filled[-7:].max()),
            jnp.clip(past.level / past.unit, -5, 5),
            masked_mean(week**2, past.mask[-7:]),
            jnp.sqrt(masked_mean(past.surprises**2, past.mask)),
            past.mask[-1, -1],
            past.mask[-1].mean(),
        ]
    )


def target_features(past: Past, slot: jax.Array, leads: jax.Array) -> tuple[jax.Array, jax.Array]:
    """[targets, n] twice: simple forecasts' corrections to the seven-day mean, and context."""
    per_day, hour = past.per_day, past.hour
    column, day = leads % per_day, (slot + leads) // per_day
    mask, surprises, filled = (x.T[column] for x in (past.mask, past.surprises, past.filled))
    week, month = past.profiles[0, column], past.profiles[-1, column]
    back, fading = AGE[None] + (leads // per_day)[:, None], 0.5 ** (AGE[None] / 21)
    same_kind = _is_weekend(day[:, None] - back) == _is_weekend(day[:, None])

    def usual(weights: jax.Array) -> jax.Array:
        return month + (weights * surprises).sum(1) / ((weights * mask).sum(1) + 0.2)

    forecasts = [
        *past.profiles[1:, column],
        *map(usual, ((back % 7 == 0) * fading, same_kind * fading, same_kind * (AGE[None] <= 14))),
        *(filled[:, -days] for days in (1, 2, 7)),
        *(past.profiles[row, (column + by) % per_day] for row in (0, -1) for by in (-hour, hour)),
        jnp.full_like(week, past.filled[-1, -1]),
    ]
    # How a surprise at the origin's time of day has carried on to the target's time.
    earlier, last = past.endings[:-1, 0], past.endings[-1, 0]
    carry = (surprises[:, 1:] @ earlier) / (earlier @ earlier + 3)
    by_step, _, by_day, _ = _autocorrelations(past)
    shifts = [
        *(jnp.full_like(week, shift) for shift in (*past.endings[-1], past.surprises[-1].mean())),
        *(carry * last, by_step * last * 0.6 ** (leads / hour), by_day * surprises[:, -1]),
    ]
    angle, hours = 2 * np.pi * ((slot + leads) % per_day) / per_day, leads * (24 / per_day)
    context = [
        *(week, carry, masked_mean(surprises > 0, mask, axis=1)),
        jnp.sqrt(masked_mean(surprises**2, mask, axis=1)),
        jnp.sqrt(masked_mean((filled[:, -7:] - week[:, None]) ** 2, mask[:, -7:], axis=1)),
        *(filled[:, -7:].min(1), filled[:, -7:].max(1), filled.min(1), filled.max(1)),
        *(jnp.exp(-leads), jnp.exp(-hours / 4), jnp.exp(-hours / 24), _is_weekend(day)),
        *(wave(harmonic * angle) for harmonic in (1, 2, 3) for wave in (jnp.sin, jnp.cos)),
    ]
    corrections = [*(forecast - week for forecast in forecasts), *shifts]
    return jnp.column_stack(corrections), jnp.column_stack(context)


def _autocorrelations(past: Past) -> jax.Array:
    """Of the surprises, after one step, two hours, a day and a week."""
    flat, lags = past.surprises.ravel(), (1, 2 * past.hour, past.per_day, 7 * past.per_day)
    return jnp.stack([flat[lag:] @ flat[:-lag] for lag in lags]) / (flat @ flat + 1e-3)


def _is_weekend(day: jax.Array) -> jax.Array:
    return day % 7 >= 5
