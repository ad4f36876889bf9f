"""Folds a window's past into days for `AnalogNet`, estimates the weather's part, and sums it up.

Rows are days that end at the last reading, newest first, so a column is one time of day. Load is
measured from its recent mean, in units of its change from day to day. So a flat, a factory and a
feeder look alike, and nothing depends on statistics of the training data.

The network never sees a temperature, which in a few weeks of data acts as a date. It sees what
ridge regressions inside the window make of it. These have no weights to learn, so any number of
other covariates can join them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.weather import TEMPERATURE
from meterax.common.data.windows import Window, masked_mean
from meterax.forecasting.networks.base import HOLIDAY, Covariates
from meterax.forecasting.networks.scales import TINY_KW

_LONGEST_SILENCE_DAYS = 14
_HEATS_BELOW, _COOLS_ABOVE = 14.0, 21.0
# In hours × °C², and the °C that a standard deviation of another covariate counts as.
_RIDGE, _DEGREES = 100.0, 3.0
HALF_LIVES = (1.5, 5, 14, 60)
_RECORD_DAYS, _CYCLE_STEPS = 12, 16


class Past(NamedTuple):
    """Arrays are [days, steps] unless they say otherwise.

    Attributes:
        level: the recent mean, in kW.
        unit: the usual change from one day to the next, in kW.
        values: the load; a gap holds the usual value of its time of day.
        mask: one where read.
        surprises: values less the usual ones of their time and kind of day.
        holiday: one on holidays.
        slot: the step after the last reading, as in `Window.slot`.
        leads: [targets], counted from there.
        holiday_ahead: [targets].
        effects: [3, days, steps]: the load that each of two regressions puts down to the
            covariates, and the temperature of the last hours in tens of °C.
        effects_ahead: [3, targets].
        covered: one where covariates are known.
        informed: [targets], likewise.
        explained: [2], the share of variance that each regression explains.
    """

    level: jax.Array
    unit: jax.Array
    values: jax.Array
    mask: jax.Array
    surprises: jax.Array
    holiday: jax.Array
    slot: jax.Array
    leads: jax.Array
    holiday_ahead: jax.Array
    effects: jax.Array
    effects_ahead: jax.Array
    covered: jax.Array
    informed: jax.Array
    explained: jax.Array


def read_past(
    window: Window, covariates: Covariates | None, names: tuple[str, ...], per_day: int
) -> Past:
    """A silence before the origin becomes a longer lead."""
    length, longest = len(window.past), _LONGEST_SILENCE_DAYS * per_day
    days = length // per_day
    silence = jnp.where(window.past_mask[-longest:], jnp.arange(longest)[::-1], longest).min()

    def weeks(series: jax.Array) -> jax.Array:
        padded = jnp.pad(series[:length], (longest, 0))
        rows = jax.lax.dynamic_slice(padded, (longest - silence,), (length,)).reshape(days, -1)
        return rows[::-1].reshape(days // 7, 7, -1)

    # Older weeks close up over empty ones. Training met no long gap, and after one the band would
    # rest on the few days since.
    order = jnp.argsort(~weeks(window.past_mask).any((1, 2)), stable=True)

    def fold(series: jax.Array) -> jax.Array:
        return weeks(series)[order].reshape(days, -1)

    timelines = (
        {} if covariates is None else dict(zip(names, jnp.vstack(covariates).T, strict=True))
    )
    ahead, slot = length + window.leads, window.slot - silence
    holidays = (timelines.pop(HOLIDAY, jnp.zeros(length + 1)) > 0.5).astype(jnp.float32)
    holiday = fold(holidays)
    # A row spans two dates.
    dates = slot // per_day - np.arange(days + 1)
    weekend = (dates % 7 >= 5)[:, None]
    tomorrow = (slot % per_day + np.arange(per_day) >= per_day)[None]
    off = jnp.maximum(jnp.where(tomorrow, weekend[:-1], weekend[1:]), holiday)

    kw, mask = fold(window.past), fold(window.past_mask.astype(jnp.float32))
    weights = mask * fading(days, 14)[:, None]
    level = masked_mean(kw, weights)
    pairs = weights[:-1] * mask[1:] * (off[:-1] == off[1:])
    # A tenth of a day's worth of the variance stands in while there are no days to compare.
    prior = 0.1 * per_day
    squares = (pairs * (kw[:-1] - kw[1:]) ** 2).sum() / 2
    squares += prior * masked_mean((kw - level) ** 2, weights)
    unit = jnp.sqrt(squares / (pairs.sum() + prior) + (0.003 * level) ** 2 + TINY_KW**2)
    values = (kw - level) / unit * mask
    usual = _usual(values, mask, off, 14)
    surprises = (values - usual) * mask

    effects, effects_ahead = jnp.zeros((3, days, per_day)), jnp.zeros((3, len(ahead)))
    seen, informed, explained = jnp.zeros_like(mask), jnp.zeros(len(ahead)), jnp.zeros(2)
    if timelines:
        drivers, known = _drivers(timelines, length, per_day)
        folded, seen = jax.vmap(fold)(drivers), mask * fold(known)
        slopes, explained = _regress(values, folded, seen, off)
        warmth = 0.1 * (TEMPERATURE in timelines) * np.eye(len(drivers))[min(1, len(drivers) - 1)]
        slopes = jnp.vstack([slopes, warmth])
        informed = known.at[ahead].get(mode="fill", fill_value=0) * (seen.sum() >= per_day)
        effects = jnp.tensordot(slopes, folded, 1)
        # Where the covariates are unknown, they are taken to have had their usual effect.
        typical = (effects * (seen * weights)[None]).sum(1) / ((seen * weights).sum(0) + 1e-6)[None]
        effects = jnp.where(seen[None] > 0, effects, typical[:, None])
        effects_ahead = slopes @ drivers.at[:, ahead].get(mode="clip")
    return Past(
        level=level,
        unit=unit,
        values=usual + surprises,
        mask=mask,
        surprises=surprises,
        holiday=holiday,
        slot=slot,
        leads=window.leads + silence,
        holiday_ahead=holidays.at[ahead].get(mode="fill", fill_value=0),
        effects=effects,
        effects_ahead=effects_ahead,
        covered=seen,
        informed=informed,
        explained=explained,
    )


def fading(days: int, half_life: float) -> np.ndarray:
    """[days], weights that start at 1."""
    return (0.5 ** (np.arange(days) / half_life)).astype(np.float32)


def _usual(values: jax.Array, mask: jax.Array, off: jax.Array, half_life: float) -> jax.Array:
    """Each cell's recent mean over the days of its kind, working or off."""
    recent = mask * fading(len(values), half_life)[:, None]
    kinds = jnp.stack([recent * (1 - off), recent * off])
    totals, counts = (kinds * values[None]).sum(1), kinds.sum(1)
    prior = 0.1 * totals.sum(0) / (counts.sum(0) + 1e-6)
    working, resting = (totals + prior[None]) / (counts + 0.1)
    return working[None] + off * (resting - working)[None]


def _drivers(
    timelines: dict[str, jax.Array], length: int, per_day: int
) -> tuple[jax.Array, jax.Array]:
    """What the load is regressed on, [drivers, time]; and [time], where any covariate is known."""
    drivers, known = [], []
    for name in sorted(timelines, key=lambda name: name != TEMPERATURE):
        there = jnp.isfinite(timelines[name])
        series = jnp.where(there, timelines[name], 0)
        mean = masked_mean(series[:length], there[:length])
        centred = (series - mean) * there
        known.append(there)
        if name == TEMPERATURE:
            felt = mean + _lagged(jnp.stack([centred, there]), per_day)
            cold, hot = jnp.maximum(_HEATS_BELOW - felt, 0), jnp.maximum(felt - _COOLS_ABOVE, 0)
            drivers += [felt - mean, cold[1:], hot[:2]]
        else:
            deviation = jnp.sqrt(masked_mean(centred[:length] ** 2, there[:length]))
            scaled = centred / jnp.where(deviation > 1e-5 * jnp.abs(mean), deviation, jnp.inf)
            drivers.append(_DEGREES * scaled[None])
    return jnp.vstack(drivers), jnp.stack(known).any(0).astype(jnp.float32)


def _lagged(masked: jax.Array, per_day: int) -> jax.Array:
    """[3, time]: a series, given above its mask, as it is and with memories of 5 and 24 hours."""
    length = masked.shape[1]
    rows = jnp.pad(masked, ((0, 0), (0, -length % per_day))).reshape(2, -1, per_day)
    hours, steps, days = 24 / per_day, np.arange(per_day), np.arange(rows.shape[1])
    found = [masked[0]]
    for memory in (5, 24):
        # Within each day, and then what earlier days hand on: two small products, and no loop.
        keep = np.exp(-hours / memory)
        within = rows @ np.triu(keep ** np.abs(steps[None] - steps[:, None])).astype(np.float32)
        across = np.triu(keep ** (per_day * np.abs(days[None] - days[:, None] - 1)), 1)
        handed = within[..., -1] @ np.where(across > 1e-6, across, 0).astype(np.float32)
        total, count = within + handed[..., None] * (keep ** (steps + 1))[None, None]
        found.append((total / (count + 1e-3)).ravel()[:length])
    return jnp.stack(found)


def _regress(
    values: jax.Array, drivers: jax.Array, seen: jax.Array, off: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Slopes [2, drivers] and the variance explained [2], of two ridge regressions.

    One is on departures from the usual day. The other is on changes from one day to the next,
    which a drifting load cannot mislead.
    """
    both, (days, per_day) = jnp.concatenate([drivers, values[None]]), values.shape
    # Moments square these weights, which halves their half-lives.
    usual = jax.vmap(lambda series: _usual(series, seen, off, 18))(both)
    departures = (both - usual) * (seen * fading(days, 36)[:, None])[None]
    pairs = seen[:-1] * seen[1:] * (off[:-1] == off[1:]) * fading(days - 1, 70)[:, None]
    changes = (both[:, :-1] - both[:, 1:]) * pairs[None]
    flat = [x.reshape(len(both), -1) for x in (departures, changes)]
    moments = jnp.stack([x @ x.T for x in flat]) * (24 / per_day)
    system = moments[:, :-1] + _RIDGE * np.eye(len(drivers), len(both), dtype=np.float32)[None]

    # Gauss-Jordan. A batched LAPACK solve waits for threads that other CPU devices hold.
    def eliminate(row: jax.Array, system: jax.Array) -> jax.Array:
        pivot = system[:, row] / system[:, row, row, None]
        return (system - system[:, :, row, None] * pivot[:, None]).at[:, row].set(pivot)

    slopes = jax.lax.fori_loop(0, len(drivers), eliminate, system)[..., -1]
    return slopes, (slopes * moments[:, -1, :-1]).sum(1) / (moments[:, -1, -1] + 1e-3)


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
