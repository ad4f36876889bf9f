"""Unbroken runs of readings. A window repeats the edge of its run, and never spans a gap."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.types import Array


class Stretches(NamedTuple):
    """Index ranges `first` to `stop`, each within an unbroken run from `low` to `high`."""

    first: Array
    stop: Array
    low: Array
    high: Array

    def at(self, which: Array) -> "Stretches":
        return Stretches(*(column[which] for column in self))


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index and the stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def stretches(mask: np.ndarray) -> Stretches:
    first, stop = (edge.astype(np.int32) for edge in runs(mask))
    return Stretches(first, stop, first, stop)


def draw_reading(key: jax.Array, spans: Stretches) -> tuple[jax.Array, Stretches]:
    """An index, uniform over all the spans' readings, and its span."""
    ends = jnp.cumsum(spans.stop - spans.first)
    count = jax.random.randint(key, (), 0, ends[-1])
    which = jnp.searchsorted(ends, count, "right")
    span = spans.at(which)
    return span.stop - (ends[which] - count), span
