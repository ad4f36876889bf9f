"""The baseline for samples: each interval borrows the shape of a similar one from training."""

import numpy as np
import pandas as pd

from meterax.common.data.readings import Readings, area_means, resample
from meterax.lsr.chunks import Ensemble, positions
from meterax.lsr.randomness import Draws, Place

BORROWED = "borrowed_shapes"

_SIMILAR, _MOST_DONORS = 30, 200_000


class Donors:
    """The whole intervals of some fine readings, by their mean and that of both neighbours."""

    def __init__(self, readings: Readings, from_step: pd.Timedelta, to_step: pd.Timedelta) -> None:
        from scipy.spatial import KDTree

        whole = not from_step % to_step
        self.factor = from_step // to_step if whole else -(-from_step // readings.step)
        coarse = resample(readings, from_step)
        cuts = np.arange(coarse.length * self.factor + 1) / self.factor
        edges = positions(readings.edges, coarse.start, from_step)
        shapes = area_means(readings.load, edges, cuts).reshape(*coarse.load.shape, -1)[:, 1:-1]
        trios = _trios(coarse.load)
        usable = np.flatnonzero(np.isfinite(trios).all(-1) & np.isfinite(shapes).all(-1))
        usable = np.random.default_rng(0).permutation(usable)[:_MOST_DONORS]
        self.shapes, trios = shapes.reshape(-1, self.factor)[usable], trios.reshape(-1, 3)[usable]
        self.unit = 0.1 * np.abs(trios).sum() / max(1, trios.size) + 1e-6
        self.tree = KDTree(self._place(trios))

    def ensemble(self, draws: Draws) -> Ensemble:
        similar = min(_SIMILAR, len(self.shapes))

        def values(kw: np.ndarray, place: Place) -> np.ndarray:
            trios = _trios(kw)
            nearest = self.tree.query(self._place(trios), np.arange(1, similar + 1))[1]
            rank = (draws.uniforms(place, (*kw.shape, 1))[:, :, 1:-1] * similar).astype(int)
            shapes = self.shapes[np.take_along_axis(nearest[None], rank, -1)[..., 0]]
            own, theirs = trios[None, ..., 1:2], shapes.mean(-1, keepdims=True)
            return own + (shapes - theirs) * (np.abs(own) + self.unit) / (
                np.abs(theirs) + self.unit
            )

        return Ensemble(values, 1, self.factor, draws.count)

    def _place(self, trios: np.ndarray) -> np.ndarray:
        return np.arcsinh(trios / self.unit)


def _trios(kw: np.ndarray) -> np.ndarray:
    return np.stack([kw[:, :-2], kw[:, 1:-1], kw[:, 2:]], -1)
