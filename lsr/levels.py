"""Keeps the level of a switched load, such as a street light or a charger.

Networks learn from homes, where a steady reading may hide a burst. Readings that hold one level,
or return to it again and again, show that this load has none. So the estimate is held under a
ceiling: that level, with room for the meter's noise and for whatever else the meter serves. In an
ordinary home the room is wide, and the ceiling is seldom reached.
"""

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.lsr.cells import Cells

# How closely readings must agree to show a level, as a share of it: in a row, and on any days.
_IN_A_ROW, _RECURRING = 0.15, 0.03
_RECURRING_DAYS, _FEWEST_READINGS = 14, 3
# The room above a level, in multiples of its own noise; and of the base load's usual change or
# of its range, whichever gives less.
_NOISE_ROOM, _CHANGE_ROOM, _RANGE_ROOM = 2, 16, 2


def ceilings(kw: np.ndarray, step: pd.Timedelta) -> np.ndarray:
    """The most kW within each interval of one series [time]; infinite where it shows no level."""
    from scipy import ndimage

    # At steps of over half an hour the windows grow, so that they hold enough readings.
    day, series = max(48, clock.DAY // step), np.where(np.isnan(kw), -np.inf, kw)

    def level(agreeing: int, among: int, tolerance: float) -> np.ndarray:
        top, lowest = (
            ndimage.rank_filter(series, -rank, among, mode="constant", cval=-np.inf)
            for rank in (1, agreeing)
        )
        noise = np.nan_to_num(top, neginf=0) - lowest
        shown = np.isfinite(noise) & (noise <= tolerance * np.abs(top))
        return np.where(shown, top + _NOISE_ROOM * np.where(shown, noise, 0), np.inf)

    def nearby(values: pd.Series) -> "pd.api.typing.Rolling":
        return values.rolling(2 * day + 1, min_periods=1, center=True)

    # A run is an hour and a half at the level, and the interval in which the load switches.
    run = day // 16 + 1
    held = ndimage.minimum_filter1d(level(run - 1, run, _IN_A_ROW), run, origin=run % 2 - 1)
    recurring = level(_FEWEST_READINGS, _RECURRING_DAYS * day + 1, _RECURRING)
    load = pd.Series(kw)
    # A reading beside a high one may hold part of a switch, and is not of the base load.
    off = 2 * ndimage.maximum_filter1d(series, 3) <= nearby(load).min() + nearby(load).max()
    base, changes = nearby(load.where(off)), nearby(load.where(off).diff().abs())
    room = np.fmin(_CHANGE_ROOM * changes.quantile(0.75), _RANGE_ROOM * (base.max() - base.min()))
    return np.minimum(held, recurring) + np.nan_to_num(room)


def keep_levels(fine: np.ndarray, kw: np.ndarray, ceiling: np.ndarray, cells: Cells) -> np.ndarray:
    """`fine` [..., meters, time, cells], with its detail shrunk until it is under the ceiling.

    `kw` [meters, 1 + time + 1] are the readings, and `ceiling` is [meters, time]. A reading that
    lies between a level and a lower reading is one switch, at the moment that keeps its energy.
    """
    before, own, after = kw[:, :-2, None], kw[:, 1:-1, None], kw[:, 2:, None]
    ceiling, fall = ceiling[..., None], before - after
    room = ceiling - np.maximum(before, after)
    switches = ((before - own) * (own - after) > 0) & (room >= 0) & (room < _IN_A_ROW * abs(fall))
    moment = (own - after) / np.where(switches, fall, 1)
    early = ((moment - cells.starts) / np.maximum(cells.widths, 1e-12)).clip(0, 1)
    shape = np.where(switches, after + early * fall, own)
    detail = fine - (fine * cells.widths).sum(-1, keepdims=True)
    fits = (ceiling - shape) / np.maximum(detail, 1e-12)
    fits = np.where((detail > 0) & (cells.widths > 0), fits, 1)
    return np.nan_to_num(shape + fits.min(-1, keepdims=True).clip(0, 1) * detail)
