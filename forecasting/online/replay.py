"""Feeds stored readings to the streams of many meters, as if they arrived one by one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.parallel import Engine
from meterax.common.training import Monitor, train
from meterax.common.training.loop import Step
from meterax.common.types import Array, PyTree
from meterax.forecasting.online.stream import Stream, StreamState

_READINGS_AT_ONCE, _REPORTS = 256, 20


class Feed(NamedTuple):
    """Of each meter.

    Attributes:
        rows: [time, columns], on the wall clock.
        first_slot: that of index 0. Before it, a stream is fed gaps.
        stop: the slot before which the stream stops.
        asked: [time], the number of the forecast to make before each reading, or −1.
    """

    rows: Array
    first_slot: Array
    stop: Array
    asked: Array


class _Fed(NamedTuple):
    readings: jax.Array


def replay(
    stream: Stream, states: StreamState, feed: Feed, seed: int, monitor: Monitor | None = None
) -> tuple[StreamState, np.ndarray]:
    """The states after the feed, and the forecasts [meters, asked, 3, horizon], NaN if not made."""
    engine = Engine.local(meters := len(feed.stop))
    made = np.full(
        (meters, _rounded(feed.asked.max() + 1, 256), 3, stream.horizon), np.nan, np.float32
    )
    room = (0, 0), (0, _rounded(feed.asked.shape[1], 2048) - feed.asked.shape[1])
    feed = feed._replace(rows=np.pad(feed.rows, (*room, (0, 0))), asked=np.pad(feed.asked, room))
    steps = -(-max((feed.stop - states.slot).max(), 0) // _READINGS_AT_ONCE)
    seeds = np.full(meters, seed, np.uint32)
    start, data = jax.device_get(engine.spread((states, made))), engine.spread((feed, seeds))
    every = max(1, steps // _REPORTS)
    trained = train(
        replay_step(stream), start, data, jax.random.key(0), int(steps), int(every), None, monitor
    )
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:meters], trained.state)


@functools.lru_cache(maxsize=1)
def replay_step(stream: Stream) -> Step:
    def of_meter(_: None, state: PyTree, data: PyTree) -> tuple[PyTree, jax.Array]:
        feed, seed = data

        def advance(slot: jax.Array, carry: PyTree) -> PyTree:
            state, made = carry
            index = slot - feed.first_slot
            number = jnp.where(index >= 0, feed.asked[index], -1)
            forecast = jax.lax.cond(number >= 0, stream.forecast, lambda _: made[0], state)
            # The key depends on the reading's place in time, not on where a file happens to start.
            key = jax.random.fold_in(jax.random.key(seed), slot)
            row = jnp.where(index >= 0, feed.rows[index], jnp.nan)
            return stream.step(key, state, row), made.at[number.clip(0)].set(forecast)

        first = state[0].slot
        stop = jnp.minimum(first + _READINGS_AT_ONCE, feed.stop)
        return jax.lax.fori_loop(first, stop, advance, state), (stop - first).clip(0)

    def step(key: jax.Array, state: PyTree, data: PyTree) -> tuple[PyTree, _Fed]:
        state, counts = Engine.local(len(data[1])).map(of_meter, None, state, data)
        return state, _Fed(counts.sum())

    return step


def _rounded(size: int, unit: int) -> int:
    """Up to a whole number of units, so that feeds of about one length share a compiled loop."""
    return unit * max(1, -(-size // unit))
