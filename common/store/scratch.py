"""Arrays that are written once, a part at a time, and wait on disk until they are read."""

import mmap
import tempfile
from pathlib import Path

import numpy as np


class Spool:
    """Rows in a file of `folder` that has no name, so that even a killed run leaves nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def append(self, rows: np.ndarray) -> None:
        self._file.write(np.ascontiguousarray(rows).data)
        self._like = rows[:0].copy()

    def finish(self) -> np.ndarray:
        """Returns all the rows, read-only. They take memory only once they are touched."""
        with self._file as file:
            file.flush()
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        shape = self._like.shape[1:]
        count = len(mapped) // (self._like.itemsize * int(np.prod(shape)))
        return np.ndarray((count, *shape), self._like.dtype, mapped)


def read_rows(array: np.ndarray, rows: slice) -> np.ndarray:
    """Reads those rows of any array. One of a `Spool` then gives its memory back."""
    if not (isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED")):
        return array[rows]
    found = array[rows].copy()
    array.base.madvise(mmap.MADV_DONTNEED)
    return found
