"""What `AnalogNet` reads of a window as a whole, of each target, and of each target's analogues.

A target's analogues are the same time of day on each past day. A target's features do not depend
on which other targets are asked for.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import masked_mean
from meterax.forecasting.networks.analog_past import Past, fading
from meterax.forecasting.quantiles import LEVELS

_RANKED_DAYS, _RECORD_DAYS, _CYCLE_STEPS = 21, 12, 16
_HALF_LIVES = (1.5, 5, 14, 60)


class Features(NamedTuple):
    """In the units of `Past`.

    Attributes:
        window: [n].
        days: [days, n].
        targets: [targets, n].
        base: [targets], a plain forecast: the usual load of this time and kind of day.
        spread: [targets], how far the load usually lies from it.
        proposals: [targets, n], corrections to it.
        quantiles: [targets, 2, levels] of the recent analogues, with a short and a long memory.
        likeness: [targets, n, days], ways in which an analogue resembles the target, or does not.
        lessons: [targets, n, days], the corrections that each analogue suggests.
        mask: [targets, days], one where the analogue was read.
    """

    window: jax.Array
    days: jax.Array
    targets: jax.Array
    base: jax.Array
    spread: jax.Array
    proposals: jax.Array
    quantiles: jax.Array
    likeness: jax.Array
    lessons: jax.Array
    mask: jax.Array


def describe(past: Past) -> Features:
    days, per_day = past.values.shape
    column, skipped = past.leads % per_day, past.leads // per_day
    near, wide = (past.values @ _blur(per_day, hours) for hours in (0.8, 2.5))
    detail = (past.values - near) * past.mask
    record, column_record = _track_record(past)
    grids = past.values, past.mask, past.surprises, past.holiday, past.covered, near, wide
    values, mask, surprises, holiday, covered, near, wide = (x.T[column] for x in grids)
    date = (past.slot + past.leads) // per_day
    dates = (date - skipped)[:, None] - np.arange(1, days + 1)[None]
    weekday = jnp.where(past.holiday_ahead > 0, 6, date % 7)[:, None]
    weekdays = jnp.where(holiday > 0, 6, dates % 7)
    same_day, same_kind = weekdays == weekday, (weekdays >= 5) == (weekday >= 5)

    # Means of the analogues: of all, of the target's kind and of its weekday, at each memory.
    memories = np.stack([fading(days, half_life) for half_life in _HALF_LIVES], 1)
    chosen = jnp.stack([mask, mask * same_kind, mask * same_day], 1)
    counts = chosen @ memories
    overall = ((values * mask) @ memories[:, 2]) / (counts[:, 0, 2] + 1e-6)
    means = (chosen * (values - overall[:, None])[:, None]) @ memories / (counts + 0.02)
    base = overall + (means[:, 1, 1] + means[:, 1, 2]) / 2
    means += (overall - base)[:, None, None]
    apart = values - base[:, None]
    spreads = ((chosen * jnp.abs(apart)[:, None]) @ memories + 0.05) / (counts + 0.1)
    spread = spreads[:, 1, 2] + 0.02
    recency = jnp.stack(
        [
            fading(_RANKED_DAYS, half_life)[None] * (mask * (same_kind + others))[:, :_RANKED_DAYS]
            for half_life, others in ((4, 0.5), (20, 0.1))
        ],
        1,
    )
    quantiles = _weighted_quantiles(apart[:, :_RANKED_DAYS], recency)

    # How the hours before the origin differ from those as long before each analogue.
    ends = _endings(per_day)
    informed = past.informed[:, None, None]
    endings, weather_endings = past.surprises @ ends, past.effects[:2].mean(0) @ ends[:, -2:]
    distance = jnp.abs(past.values - past.values[:1]).mean(1)
    before = jnp.vstack([endings.T, weather_endings.T, distance[None]])
    earlier = jnp.pad(before, ((0, 0), (0, days)), "edge")
    earlier = jax.vmap(lambda by: jax.lax.dynamic_slice_in_dim(earlier, by + 1, days, 1))(skipped)
    run_up = before[None, :, :1] - earlier
    run_up = run_up.at[:, 5:7].multiply(informed)
    effects = past.effects.transpose(2, 0, 1)[column]
    weather = (past.effects_ahead.T[..., None] - effects) * informed

    # Slopes at the target's own time of day: on the run-up, and on the weather's effect.
    causes = jnp.concatenate([earlier[:, np.array([0, 3, 4])], -weather[:, :2]], 1)
    weights = (mask * fading(days, 25)[None])[:, None]
    centre = (causes * weights).sum(2) / (weights.sum(2) + 1e-6)
    causes -= centre[..., None]
    variation = (weights * causes**2).sum(2)
    slopes = (weights * causes * surprises[:, None]).sum(2) / (variation + 1)
    now = jnp.pad(endings[0, np.array([0, 3, 4])], (0, 2))[None] - centre

    likeness = [same_day, same_kind, holiday, covered * past.informed[:, None]]
    likeness += [jnp.abs(weather[:, 2]), jnp.abs(weather[:, 0])]
    likeness += [jnp.abs(run_up[:, row]) for row in (0, 3, 4, 6)] + [run_up[:, 7]]
    likeness += [jnp.abs(apart), jnp.broadcast_to(np.log1p(np.arange(days))[None] / 2, mask.shape)]
    # Beside a timer's sharp peak these are huge, and a small share of them would spoil it.
    to_near, to_wide = squash(near - values), squash(wide - values)
    shapes = values - wide
    lessons = [
        apart,
        shapes - (shapes * mask) @ memories[:, 1:2] / (counts[:, 0, 1:2] + 1e-6),
        to_near,
        weather[:, 0],
        weather[:, 1],
    ]
    lessons += [run_up[:, row] for row in (0, 2, 3, 4, 5, 6)] + [jnp.abs(apart)]

    lagged = jnp.take_along_axis(apart, ((6 - skipped) % 7)[:, None], 1)
    last = squash(past.values[0, -1] - base)
    level = past.level / past.unit
    height = jnp.clip(base / (jnp.abs(level) + 0.5), -2, 3)
    cycles, echoes = _cycles(past)
    rounding = (to_near * mask) @ memories[:, 1:3] / (counts[:, 0, 1:3] + 0.1)
    roughness = ((to_near - rounding[:, 1:]) ** 2 * mask) @ memories[:, 2] / (counts[:, 0, 2] + 0.1)
    proposals = [
        means.reshape(len(base), -1),
        quantiles[:, :, 2:-2:2].reshape(len(base), -1),
        *(
            apart[:, :2],
            (to_wide * mask) @ memories[:, 1] / (counts[:, 0, 1] + 0.1),
            lagged,
            surprises[:, :2],
            last,
            to_near[:, 0],
            slopes * now,
            cycles,
        ),
        height[:, None] * jnp.stack([now[:, 2], now[:, 3]], 1),
        *(now[:, 3:], jnp.broadcast_to(endings[:1], (len(base), endings.shape[1]))),
    ]
    angle, hours = 2 * np.pi * ((past.slot + past.leads) % per_day) / per_day, 24 / per_day
    turns = angle[:, None] * np.arange(1, 4)[None]
    context = [
        *(base, slopes, jnp.log1p(variation[:, 3:]) / 2, jnp.sin(turns), jnp.cos(turns)),
        jnp.log(spreads[:, :, ::2].reshape(len(base), -1) + 0.02),
        jnp.log1p(counts[:, :, 2]) - 1,
        jnp.log(jnp.diff(quantiles[:, 1, ::2]) + 0.02) / 2,
        jnp.log(jnp.abs(base + level) + 0.02) / 2,
        quantiles[:, 1, ::12],
        jnp.exp(-past.leads[:, None] * np.array([[1, hours, hours / 4, hours / 16, hours / 72]])),
        *(rounding, jnp.log(roughness + 0.01) / 2, rounding[:, 1] / jnp.sqrt(roughness + 0.01)),
        *(height, echoes, column_record[column]),
        # Whether the fine shape of the day has changed of late.
        jnp.broadcast_to(record[None, :4], (len(base), 4)),
        *(weekday == np.array([[0, 4, 5, 6]]), past.holiday_ahead, holiday[:, 0], same_kind[:, 0]),
        *(_year_end(date), mask[:, 0], past.informed, weather[:, 2, 0], weather[:, 0, 0]),
        past.informed[:, None] * jnp.log(1.01 - past.explained.clip(0, 1))[None],
        past.informed[:, None] * 3 * jnp.sqrt(past.explained.clip(1e-6, 1))[None],
    ]
    corrections = jnp.column_stack(proposals)
    whole, of_days = _window_and_days(past, endings, distance, detail)
    return Features(
        window=jnp.hstack([whole, record, _repeats(detail)]),
        days=of_days,
        targets=jnp.column_stack([corrections, *context]),
        base=base,
        spread=spread,
        proposals=corrections,
        quantiles=quantiles,
        likeness=jnp.stack([squash(x.astype(jnp.float32)) for x in likeness], 1),
        lessons=jnp.stack(lessons, 1),
        mask=mask,
    )


def squash(x: jax.Array) -> jax.Array:
    """Nearly linear near zero, and a square root for spikes."""
    return x * jax.lax.rsqrt(1 + jnp.abs(x) / 2)


def _window_and_days(
    past: Past, endings: jax.Array, distance: jax.Array, detail: jax.Array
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
    count = past.mask[:28].sum() + 1
    memories = np.stack([fading(days, half_life) for half_life in _HALF_LIVES[1:]])
    summaries = (memories * read[None]) @ of_days[:, :4] / (memories @ read + 1e-3)[:, None]
    window = [
        *(recent[-4:], past.values[0, -3:], past.values[0, -1] - lows[:7].min(), endings[1]),
        *(means[:8], noise[:8], lows[:2], highs[:2], distance[1], distance[7], summaries.ravel()),
        *(3 * echoes / power, 2 * day_echoes / day_power, jnp.log(day_power / weights.sum()) / 3),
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
    days, per_day = past.values.shape
    back = np.arange(days)[None] - np.arange(_RECORD_DAYS)[:, None]
    means = [(back > 0) * 0.5 ** (np.abs(back) / half_life) for half_life in _HALF_LIVES]
    kinds = np.stack([*means, means[2] * (back % 7 == 0) + 0.01 * means[2]]).astype(np.float32)
    counts = kinds @ past.mask
    errors = kinds @ (past.values * past.mask) / (counts + 1e-6) - past.values[None, :_RECORD_DAYS]
    errors = squash(errors) * past.mask[None, :_RECORD_DAYS] * (counts[1:2] > 0.1)
    smooth = errors @ _blur(per_day, 1.5)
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


def _cycles(past: Past) -> tuple[jax.Array, jax.Array]:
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


def _weighted_quantiles(values: jax.Array, weights: jax.Array) -> jax.Array:
    """[targets, weightings, levels] of values [targets, n], by counting: a sort is far slower."""
    below = weights @ (values[:, :, None] <= values[:, None, :]).astype(values.dtype)
    needed = weights.sum(2, keepdims=True) * np.array([[LEVELS]], np.float32)
    reached = below[:, :, None] >= needed[..., None]
    return jnp.where(reached, values[:, None, None], values.max(1)[:, None, None, None]).min(3)


def _blur(per_day: int, hours: float) -> np.ndarray:
    """[steps, steps]: means over neighbouring times of day."""
    steps = np.arange(per_day)
    apart = ((steps[:, None] - steps[None]) * 24 / per_day + 12) % 24 - 12
    kernel = np.exp(-0.5 * (apart / hours) ** 2).round(6)
    return (kernel / kernel.sum(0)).astype(np.float32)


def _endings(per_day: int) -> np.ndarray:
    """[steps, 5]: means over a row's last step, last two, and last 3, 8 and 24 hours."""
    spans = np.array([[1, 2, per_day // 8, per_day // 3, per_day]]).clip(1, per_day)
    return ((np.arange(per_day, 0, -1)[:, None] <= spans) / spans).astype(np.float32)


def _year_end(date: jax.Array) -> jax.Array:
    """From 24 December to 1 January, give or take the leap day, when many buildings close."""
    return (date + 8.2) % 365.25 < 9
