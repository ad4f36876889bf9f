"""Estimates of fine load that need no training."""

from collections.abc import Callable
from typing import Any

import numpy as np

from meterax.lsr.cells import Cells
from meterax.lsr.chunks import Estimate

REFERENCE = "repeat"

# A cubic spline forgets a reading by a factor of 3.7 with each step.
_REACH = 16


def _repeat(kw: np.ndarray, cells: Cells) -> np.ndarray:
    return np.repeat(kw[:, _REACH:-_REACH, None], cells.widths.shape[1], 2)


def _spline(degree: int) -> Callable[[np.ndarray, Cells], np.ndarray]:
    """A curve through the readings at the centres of their intervals."""

    def values(kw: np.ndarray, cells: Cells) -> np.ndarray:
        from scipy.interpolate import make_interp_spline

        curve = make_interp_spline(np.arange(kw.shape[1]), kw, degree, axis=1)
        return curve(_intervals(cells) + cells.offsets / 2)

    return values


def _pchip(kw: np.ndarray, cells: Cells) -> np.ndarray:
    """The slope of a monotone cubic through cumulative energy, which keeps every interval's."""
    from scipy.interpolate import PchipInterpolator

    energy = np.pad(np.cumsum(kw, 1, float), ((0, 0), (1, 0)))
    curve = PchipInterpolator(np.arange(energy.shape[1]), energy, axis=1)
    gained = curve(_intervals(cells) + cells.ends) - curve(_intervals(cells) + cells.starts)
    return gained / np.where(cells.widths > 0, cells.widths, 1)


def _intervals(cells: Cells) -> Any:
    return _REACH + np.arange(len(cells.offsets))[:, None]


INTERPOLATIONS = {
    REFERENCE: Estimate(_repeat, _REACH),
    "linear": Estimate(_spline(1), _REACH),
    "cubic": Estimate(_spline(3), _REACH),
    "pchip": Estimate(_pchip, _REACH),
}
