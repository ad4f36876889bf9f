"""One window's past as `AnalogNet` reads it: folded into days, with the weather's part estimated.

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
from meterax.forecasting.scales import TINY_KW

_LONGEST_SILENCE_DAYS = 14
_HEATS_BELOW, _COOLS_ABOVE = 14.0, 21.0
# In hours × °C², and the °C that a standard deviation of another covariate counts as.
_RIDGE, _DEGREES = 100.0, 3.0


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
