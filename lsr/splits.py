"""The order in which a cascade halves coarse intervals, until only single cells are left.

The order repeats every two intervals. Each level splits every second piece first, so that the
pieces between them see what their neighbours became, and no edge is left as a seam.
"""

import functools
from typing import NamedTuple

import numpy as np

NEIGHBOURS = 6


class Splits(NamedTuple):
    """Arrays [splits, ...], with positions in cells from the start of a pair of intervals.

    Attributes:
        edges: of the piece to split, in the middle, and of its `NEIGHBOURS` on each side.
        cut: where it is split.
        level: how many splits made the piece.
    """

    edges: np.ndarray
    cut: np.ndarray
    level: np.ndarray


@functools.cache
def split_order(factor: int) -> Splits:
    """For `factor` cells in an interval."""
    period, rows = 2 * factor, []
    known = np.array([0, factor])
    for level in range((factor - 1).bit_length()):
        pieces = zip(known, [*known[1:], period], strict=True)
        wide = [(start, end) for start, end in pieces if end - start > 1]
        for start, end in wide[::2] + wide[1::2]:
            around = known.searchsorted(start) + np.arange(-NEIGHBOURS, NEIGHBOURS + 2)
            laps, index = np.divmod(around, len(known))
            rows.append((known[index] + laps * period, (start + end) // 2, level))
            known = np.union1d(known, (start + end) // 2)
    return Splits(*(np.array(column, np.int32) for column in zip(*rows, strict=True)))


@functools.cache
def chain_reach(factor: int) -> int:
    """How many intervals away a split can still change a cell, through the splits between."""
    period = 2 * factor
    first = last = np.arange(period) // factor
    for edges in split_order(factor).edges:
        laps, cells = np.divmod(edges[:-1], period)
        own = np.arange(period) >= edges[NEIGHBOURS]
        own &= np.arange(period) < edges[NEIGHBOURS + 1]
        first = np.where(own, np.min(first[cells] + 2 * laps), first)
        last = np.where(own, np.max(last[cells] + 2 * laps), last)
    return int(max(1 - first.min(), last.max()))


@functools.cache
def every_split(cells: int) -> tuple[Splits, np.ndarray]:
    """The splits of each factor that divides `cells`, from their own interval's start.

    The second array gives each a chance, which is the same for every factor and for every level
    within it.
    """
    parts, chances = [], []
    for factor in (f for f in range(2, cells + 1) if cells % f == 0):
        edges, cut, level = split_order(factor)
        start, size = cut // factor * factor, cells // factor
        parts.append(Splits((edges - start[:, None]) * size, (cut - start) * size, level))
        chances.append(1 / np.bincount(level)[level] / (level.max() + 1))
    splits = Splits(*map(np.concatenate, zip(*parts, strict=True)))
    return splits, np.concatenate(chances).astype(np.float32) / len(parts)
