"""What `AnalogNet` reads of a window as a whole: how this load behaves, and what forecasts it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import masked_mean
from meterax.forecasting.networks.analog_past import Past, fading

HALF_LIVES = (1.5, 5, 14, 60)

_RECORD_DAYS, _CYCLE_STEPS = 12, 16


class Summary(NamedTuple):
    """In the units of `Past`.

    Attributes:
        window: [n].
        days: [days, n].
        endings: [days, 5], the mean surprises at the end of each row, as in `ending_means`.
        distance: [days], from the last row.
        record: [n], and `column_record`, [steps, n], as in `_track_record`.
    """

    window: jax.Array
    days: jax.Array
    endings: jax.Array
    distance: jax.Array
    record: jax.Array
    column_record: jax.Array


def summarize_past(past: Past, near: jax.Array, all_days: int) -> Summary:
    """`near` is the values blurred over an hour or so, and `all_days` is as in `describe`."""
    endings, detail = ending_means(past.surprises), (past.values - near) * past.mask
    distance = jnp.abs(past.values - past.values[:1]).mean(1)
    whole, of_days = _window_and_days(past, endings, distance, detail, all_days)
    record, column_record = _track_record(past)
    window = jnp.hstack([whole, record, _repeats(detail)])
    return Summary(window, of_days, endings, distance, record, column_record)


def carried_cycles(past: Past) -> tuple[jax.Array, jax.Array]:
    """A thermostat's cycle carried on, [targets, 2], and its autocorrelation at each lead."""
    recent = past.surprises[:7][::-1].ravel()[-400:]
    padded = jnp.pad(recent, (_CYCLE_STEPS, 0))
    # Row k is the series k steps earlier.
    delayed = padded[
        _CYCLE_STEPS + np.arange(len(recent))[None] - np.arange(_CYCLE_STEPS + 1)[:, None]
    ]
    echoes = (delayed @ recent)[1:] / (recent @ recent + 1e-3)
    ripples = jnp.pad(echoes - echoes.mean(), (0, 1))
    lags = jnp.minimum(past.leads[:, None] + np.arange(6)[None], _CYCLE_STEPS)
    carried = ripples[lags] * delayed[None, :6, -1]
    return jnp.stack([carried[:, 0], carried[:, 1:].sum(1) / 2], 1), 4 * ripples[lags[:, 0]]


def squash(x: jax.Array) -> jax.Array:
    """Nearly linear near zero, and a square root for spikes."""
    return x * jax.lax.rsqrt(1 + jnp.abs(x) / 2)


def blurred(values: jax.Array, hours: float) -> jax.Array:
    """Values [..., steps] as means over neighbouring times of day."""
    steps = np.arange(values.shape[-1])
    apart = ((steps[:, None] - steps[None]) * 24 / len(steps) + 12) % 24 - 12
    kernel = np.exp(-0.5 * (apart / hours) ** 2).round(6)
    return values @ (kernel / kernel.sum(0)).astype(np.float32)


def ending_means(values: jax.Array) -> jax.Array:
    """[days, 5]: means over each row's last step, last two, and last 3, 8 and 24 hours."""
    per_day = values.shape[1]
    spans = np.array([[1, 2, per_day // 8, per_day // 3, per_day]]).clip(1, per_day)
    return values @ ((np.arange(per_day, 0, -1)[:, None] <= spans) / spans).astype(np.float32)


def _window_and_days(
    past: Past, endings: jax.Array, distance: jax.Array, detail: jax.Array, all_days: int
) -> tuple[jax.Array, jax.Array]:
    days, per_day = past.values.shape
    read, means = past.mask.mean(1), endings[:, -1]
    noise = jnp.log(masked_mean(jnp.abs(past.surprises), past.mask, 1, empty=0.5) + 0.03)
    lows, highs = past.values.min(1), past.values.max(1)
    of_days = jnp.stack([means, noise, lows - lows[0], highs - highs[0], distance, read], 1)
    unlike = ((detail - detail[:5].mean(0, keepdims=True)) ** 2).mean(1) + 1e-3
    unlike = jnp.log(unlike / unlike[:5].mean())[:, None]
    of_days = jnp.hstack([of_days, jnp.abs(of_days[:, :2] - of_days[:1, :2]), unlike])

    hour, recent = max(1, per_day // 24), past.surprises[:28][::-1].ravel()
    lags = (1, 2 * hour, 6 * hour, per_day, 2 * per_day, 7 * per_day)
    echoes = jnp.stack([(recent[lag:] * recent[:-lag]).sum() for lag in lags])
    weights = fading(days, 28)
    day_echoes = jnp.stack([(weights[:-lag] * means[:-lag]) @ means[lag:] for lag in (1, 3, 7)])
    power, day_power = (recent**2).sum() + 1e-3, weights @ means**2 + 1e-3
    count, mean_power = past.mask[:28].sum() + 1, day_power / fading(all_days, 28).sum()
    memories = np.stack([fading(days, half_life) for half_life in HALF_LIVES[1:]])
    summaries = (memories * read[None]) @ of_days[:, :4] / (memories @ read + 1e-3)[:, None]
    window = [
        *(recent[-4:], past.values[0, -3:], past.values[0, -1] - lows[:7].min(), endings[1]),
        *(means[:8], noise[:8], lows[:2], highs[:2], distance[1], distance[7], summaries.ravel()),
        *(3 * echoes / power, 2 * day_echoes / day_power, jnp.log(mean_power) / 3),
        *(jnp.log(power / count) / 2, jnp.abs(recent).sum() / count, (recent**3).sum() / power / 2),
        jnp.log(masked_mean(past.values[:14] ** 2, past.mask[:14]) + 0.1) / 2,
        jnp.arcsinh(jnp.stack([0, lows[:14].min()]) + past.level / past.unit) / 2,
        *(read[0], jnp.log1p(read.sum()) - 3, np.log(per_day / 24)),
    ]
    return jnp.hstack(window), of_days


def _track_record(past: Past) -> tuple[jax.Array, jax.Array]:
    """How means with each memory, and of the weekday, would have done on the last days.

    These are logarithms of their errors beside one another: [n] for the whole day, split into its
    fine shape and the rest, and [steps, n] for each time of day.
    """
    back = np.arange(len(past.values))[None] - np.arange(_RECORD_DAYS)[:, None]
    means = [(back > 0) * 0.5 ** (np.abs(back) / half_life) for half_life in HALF_LIVES]
    kinds = np.stack([*means, means[2] * (back % 7 == 0) + 0.01 * means[2]]).astype(np.float32)
    counts = kinds @ past.mask
    forecasts = jnp.matmul(kinds, past.values * past.mask) / (counts + 1e-6)
    errors = squash(forecasts - past.values[None, :_RECORD_DAYS])
    errors *= past.mask[None, :_RECORD_DAYS] * (counts[1:2] > 0.1)
    smooth = blurred(errors, 1.5)
    recency = np.stack([fading(_RECORD_DAYS, 2), fading(_RECORD_DAYS, 10)], 1)
    whole = jnp.stack([(errors - smooth) ** 2, smooth**2]).mean(3) @ recency
    whole = jnp.log(whole + 0.01).transpose(2, 0, 1)[::-1]
    columns = jnp.log(recency[:, 1] @ errors**2 + 0.05).T
    others = np.array([0, 2, 3, 4])
    beside = 4 * (whole[..., others] - whole[..., 1:2])
    return jnp.hstack([beside.ravel(), whole[..., 1].ravel() / 2]), 2 * (
        columns[:, others] - columns[:, 1:2]
    )


def _repeats(detail: jax.Array) -> jax.Array:
    """How well the fine detail of a day [days, steps] recurs: timers repeat, and people do not."""
    detail, weights = detail[:28], np.stack([fading(21, 3), fading(21, 14)])
    shared = jnp.stack([(detail[:21] * detail[lag : lag + 21]).mean(1) for lag in (0, 1, 2, 7)], 1)
    shared = weights @ shared / weights.sum(1, keepdims=True)
    power = shared[:, :1] + 1e-3
    return jnp.hstack([3 * shared[:, 1:] / power - 1, jnp.log(power) / 2]).ravel()
