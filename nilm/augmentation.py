"""Training windows, and sample augmentation (Xiong, algorithm 2), for use inside `jit`.

A cycle comes with the readings around it, so that a fridge goes on cycling through the window.
A few homes show too little of what may be plugged in. So, beyond the thesis, a cycle's stages are
warped as another make might run them, and the unlabelled load of another window and plain pulses
can distract too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.nilm.labels import Labelled
from meterax.nilm.networks import DisaggregationNetwork
from meterax.nilm.settings import DisaggregatorSettings
from meterax.nilm.stretches import Stretches, draw_reading

_LEAST_FACTOR = 0.3
_PACES, _BEND, _LEAST_BENT = 12, 0.3, 0.15
_MOST_MIXED_FACTOR, _PULSE_KW = 2.5, (0.03, 6.0)


class MainsWindow(NamedTuple):
    """In kW: `mains` [length], and `appliances` [appliances, length], NaN where not known."""

    mains: jax.Array
    appliances: jax.Array


def cut_window(
    data: Labelled, appliances: int, length: int, middle: jax.Array, span: Stretches
) -> tuple[MainsWindow, jax.Array]:
    """The window around index `middle`, and [length], which of its steps lie within the span."""
    index = middle - length // 2 + jnp.arange(length)
    clamped = index.clip(span.low, span.high - 1)
    return MainsWindow(data.mains[clamped], data.channels[:appliances, clamped]), index == clamped


def draw_cycle(
    key: jax.Array,
    kw: jax.Array,
    pool: Stretches,
    count: jax.Array,
    length: int,
    reach: int,
    sigma: float,
    warp: float,
) -> jax.Array:
    """[length] of a channel `kw`, with one of its `count` cycles within `reach` of the middle.

    The cycle is intact, scaled in power, scaled in time, or both, with equal chances.
    `warp` then makes both scales uneven.
    """
    which, mode, factors, place, pace, bend = jax.random.split(key, 6)
    cycle = pool.at(jax.random.randint(which, (), 0, jnp.maximum(count, 1)))
    drawn = jnp.maximum(1 + sigma * jax.random.normal(factors, (2,)), _LEAST_FACTOR)
    power, time = jnp.where(jax.random.bernoulli(mode, shape=(2,)), drawn, 1)
    size, slack = cycle.stop - cycle.first, reach / time
    middle = jnp.floor(jax.random.uniform(place, minval=-slack, maxval=size + slack)).astype(int)
    offsets = _uneven_offsets(pace, length, warp) / time
    below = cycle.first + middle + jnp.floor(offsets).astype(int)
    low, high = (kw[index.clip(cycle.low, cycle.high - 1)] for index in (below, below + 1))
    return power * _bend(bend, low + (offsets % 1) * (high - low), _BEND * warp)


def _uneven_offsets(key: jax.Array, length: int, deviation: float) -> jax.Array:
    """[length], steps from the middle, taken in pieces at log-normal paces whose mean is 1."""
    edges = np.arange(_PACES + 1) * length // _PACES
    taken = (np.arange(length) - edges[:-1, None]).clip(0, np.diff(edges)[:, None])
    paces = jnp.exp(deviation * jax.random.normal(key, (_PACES, 1)) - deviation**2 / 2)
    return (paces * (taken - taken[:, length // 2, None])).sum(0)


def _bend(key: jax.Array, kw: jax.Array, deviation: float) -> jax.Array:
    """Moves a cycle's low stages towards its main level, or away from it."""
    size = jnp.abs(kw) + 1e-6
    relative = size * size.sum() / (size**2).sum()
    return kw * jnp.maximum(relative, _LEAST_BENT) ** (deviation * jax.random.normal(key))


def augment(
    key: jax.Array, data: Labelled, window: MainsWindow, reach: int, settings: DisaggregatorSettings
) -> tuple[MainsWindow, jax.Array]:
    """The window with some appliances replaced, and the distractors [length] that joined it."""
    (appliances, length), channels = window.appliances.shape, len(data.cycles)
    choose, draw = jax.random.split(key)
    one = functools.partial(
        draw_cycle, length=length, reach=reach, sigma=settings.sigma, warp=settings.warp
    )
    cycles = jax.vmap(one)(jax.random.split(draw, channels), data.channels, data.pool, data.cycles)
    chances = settings.augment if data.chances is None else data.chances
    chosen = jax.random.bernoulli(choose, chances, (channels,)) & (data.cycles > 0)
    # An appliance that is not metered may still be in the mains, so it can get no label.
    known = jnp.isfinite(window.appliances).all(1)
    replaced = (chosen[:appliances] & known)[:, None]
    change = jnp.where(replaced, cycles[:appliances] - window.appliances, 0).sum(0)
    distractors = jnp.where(chosen[appliances:, None], cycles[appliances:], 0).sum(0)
    new = jnp.where(replaced, cycles[:appliances], window.appliances)
    return MainsWindow(window.mains + change + distractors, new), distractors


def unlabelled_load(key: jax.Array, data: Labelled, appliances: int, length: int) -> jax.Array:
    """[length], the mains less its appliances in a training window, scaled at random."""
    where, factor = jax.random.split(key)
    other = cut_window(data, appliances, length, *draw_reading(where, data.training))[0]
    # Zero for a home that lacks a meter: its rest may hold that appliance, with no label.
    rest = jnp.nan_to_num(other.mains - other.appliances.sum(0))
    return rest * _MOST_MIXED_FACTOR ** jax.random.uniform(factor, minval=-1, maxval=1)


def pulses(key: jax.Array, length: int) -> jax.Array:
    """[length] of an unknown appliance that runs once, or is switched by a thermostat."""
    power, size, place, period, duty, steady = jax.random.uniform(key, (6,))
    size = length ** (0.4 + 0.6 * size)
    since = jnp.arange(length) - (place * (length + size) - size)
    period = 2 * size ** (0.3 + 0.5 * period)
    on = (since >= 0) & (since < size) & ((steady < 0.6) | (since % period < duty * period))
    return on * _PULSE_KW[0] * (_PULSE_KW[1] / _PULSE_KW[0]) ** power


def draw_window(
    key: jax.Array,
    data: Labelled,
    spans: Stretches,
    network: DisaggregationNetwork,
    settings: DisaggregatorSettings,
) -> tuple[MainsWindow, jax.Array]:
    """An augmented window of the `spans`, and which of its steps lie within its span."""
    where, replace, mix, other, *plain = jax.random.split(key, 6)
    shape = network.appliances, network.length
    window, inside = cut_window(data, *shape, *draw_reading(where, spans))
    if not settings.augment:
        return window, inside
    window = augment(replace, data, window, network.steps // 2, settings)[0]
    others = [unlabelled_load(other, data, *shape), *(pulses(k, network.length) for k in plain)]
    added = jax.random.bernoulli(mix, settings.mix, (len(others), 1)) * jnp.stack(others)
    return window._replace(mains=window.mains + added.sum(0)), inside
