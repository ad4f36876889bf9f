"""Sizes rounded up, so that data of a slightly different size needs no new compilation."""

import numpy as np

_CHEAP_VALUES, _MOST_ROOM = 2**19, 2**14


def bucket(size: int, least: int = 1, stride: int = 256) -> int:
    """A power of two, from `least`; and beyond `stride`, a multiple of that."""
    size = max(size, least)
    return 1 << (size - 1).bit_length() if size <= stride else size + -size % stride


def series_length(steps: int, meters: int) -> int:
    """For a growing history. Few meters get much room, since their padding takes no time."""
    return bucket(steps, min(_MOST_ROOM, _CHEAP_VALUES // bucket(meters)), _MOST_ROOM)


def lengthened(array: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    """With missing values after its own, up to that length."""
    widths = [(0, (length - size) * (at == axis)) for at, size in enumerate(array.shape)]
    return np.pad(array, widths, constant_values=np.nan)
