"""What streams remember of their readings, and how a correction replaces one of them."""

import jax
import numpy as np

from meterax.common.types import PyTree
from meterax.forecasting.online.samples import Bounds, Sample
from meterax.forecasting.online.stream import Stream, StreamState


def remembered(states: StreamState, slots: np.ndarray) -> np.ndarray:
    """The load [meters, slots] that the streams hold, NaN where they hold none."""
    recent = np.asarray(states.recent)[..., 0]
    return _at(recent, slots - np.asarray(states.slot)[:, None] + recent.shape[1])


def corrected(stream: Stream, states: StreamState, rows: np.ndarray, first: int) -> StreamState:
    """Puts `rows` [meters, time, columns], from slot `first` on, in place of remembered ones.

    A gap in the rows erases nothing. The weights keep what they learned from a wrong reading, but
    no forecast reads it again, no batch that may hold it is replayed, and it sets no bound.
    """
    old = np.asarray(states.recent)
    index = np.asarray(states.slot)[:, None] - first + np.arange(-old.shape[1], 0)
    given = np.stack([_at(column, index) for column in np.moveaxis(rows, -1, 0)], -1)
    differs = np.isfinite(given + given[..., :1]) & ~np.isclose(given, old, rtol=1e-5, atol=0)
    if not differs.any():
        return states
    recent: PyTree = np.where(differs, given, old)
    replaced = np.where(differs, old, np.nan)

    def bound(extreme: np.ufunc, so_far: jax.Array) -> PyTree:
        withdrawn = extreme.reduce(replaced, 1) == so_far
        return extreme(np.where(withdrawn, np.nan, so_far), extreme.reduce(recent, 1))

    def forget(part: PyTree) -> PyTree:
        if not isinstance(part, Sample):
            return part
        wrong = np.isfinite(replaced).any((1, 2)).reshape(-1, *[1] * (part.scored.ndim - 1))
        return part._replace(scored=part.scored & ~wrong)

    bounds = Bounds(bound(np.fmin, states.bounds.low), bound(np.fmax, states.bounds.high))
    return states._replace(
        recent=recent,
        bounds=states.bounds if stream.method == "offline" else bounds,
        learner=jax.tree.map(forget, states.learner, is_leaf=lambda x: isinstance(x, Sample)),
    )


def _at(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Each row's values at its own indices; NaN beyond its ends."""
    found = np.take_along_axis(values, index.clip(0, values.shape[1] - 1), 1)
    return np.where((index >= 0) & (index < values.shape[1]), found, np.nan)
