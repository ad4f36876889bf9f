"""Defines the estimates of fine load that need no network.

The baselines for a mean interpolate. In the baseline for samples, each interval borrows the shape
of a similar one from training.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from meterax.common.data.readings import Readings, area_means, resample
from meterax.lsr.chunks import Estimate, positions
from meterax.lsr.draws import Draws, Place
from meterax.lsr.networks import Cells

REFERENCE = "repeat"

# A cubic spline forgets a reading by a factor of 3.7 with each step.
_REACH = 16
BORROWED = "borrowed_shapes"
_SIMILAR, _MOST_DONORS = 30, 200_000


def _repeat(kw: np.ndarray, cells: Cells, place: Place) -> np.ndarray:
    return np.repeat(kw[None, :, _REACH:-_REACH, None], cells.widths.shape[1], 3)


def _spline(degree: int) -> Callable[[np.ndarray, Cells, Place], np.ndarray]:
    """Fits a curve through the readings at the centres of their intervals."""

    def values(kw: np.ndarray, cells: Cells, place: Place) -> np.ndarray:
        from scipy.interpolate import make_interp_spline

        curve = make_interp_spline(np.arange(kw.shape[1]), kw, degree, axis=1)
        return curve(_intervals(cells) + cells.offsets / 2)[None]

    return values


def _pchip(kw: np.ndarray, cells: Cells, place: Place) -> np.ndarray:
    """Takes the slope of a monotone cubic through cumulative energy, which keeps the energy."""
    from scipy.interpolate import PchipInterpolator

    energy = np.pad(np.cumsum(kw, 1, float), ((0, 0), (1, 0)))
    curve = PchipInterpolator(np.arange(energy.shape[1]), energy, axis=1)
    gained = curve(_intervals(cells) + cells.ends) - curve(_intervals(cells) + cells.starts)
    return (gained / np.where(cells.widths > 0, cells.widths, 1))[None]


def _intervals(cells: Cells) -> Any:
    return _REACH + np.arange(len(cells.offsets))[:, None]


INTERPOLATIONS = {
    REFERENCE: Estimate(_repeat, _REACH),
    "linear": Estimate(_spline(1), _REACH),
    "cubic": Estimate(_spline(3), _REACH),
    "pchip": Estimate(_pchip, _REACH),
}


class Donors:
    """Holds the whole intervals of fine readings, to find by their and their neighbours' means."""

    def __init__(self, readings: Readings, from_step: pd.Timedelta, to_step: pd.Timedelta) -> None:
        from scipy.spatial import KDTree

        whole = not from_step % to_step
        self.factor = from_step // to_step if whole else -(-from_step // readings.step)
        coarse = resample(readings, from_step)
        cuts = np.arange(coarse.length * self.factor + 1) / self.factor
        edges = positions(readings.edges, coarse.start, from_step)
        shapes = area_means(readings.load, edges, cuts).reshape(*coarse.load.shape, -1)[:, 1:-1]
        trios = _with_neighbours(coarse.load)
        usable = np.flatnonzero(np.isfinite(trios).all(-1) & np.isfinite(shapes).all(-1))
        usable = np.random.default_rng(0).permutation(usable)[:_MOST_DONORS]
        self.shapes, trios = shapes.reshape(-1, self.factor)[usable], trios.reshape(-1, 3)[usable]
        self.unit = 0.1 * np.abs(trios).sum() / max(1, trios.size) + 1e-6
        self.tree = KDTree(self._coordinates(trios))

    def estimate(self, draws: Draws) -> Estimate:
        similar = min(_SIMILAR, len(self.shapes))

        def values(kw: np.ndarray, cells: Cells, place: Place) -> np.ndarray:
            trios = _with_neighbours(kw)
            nearest = self.tree.query(self._coordinates(trios), np.arange(1, similar + 1))[1]
            uniforms = np.asarray(draws.uniforms(place, kw.shape[1], 1))[:, :, 1:-1]
            rank = (uniforms * similar).astype(int)
            shapes = self.shapes[np.take_along_axis(nearest[None], rank, -1)[..., 0]]
            own, theirs = trios[None, ..., 1:2], shapes.mean(-1, keepdims=True)
            return own + (shapes - theirs) * (np.abs(own) + self.unit) / (
                np.abs(theirs) + self.unit
            )

        return Estimate(values, 1, self.factor, draws=draws.count)

    def _coordinates(self, trios: np.ndarray) -> np.ndarray:
        return np.arcsinh(trios / self.unit)


def _with_neighbours(kw: np.ndarray) -> np.ndarray:
    return np.stack([kw[:, :-2], kw[:, 1:-1], kw[:, 2:]], -1)
