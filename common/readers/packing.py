"""Keeps the rows of many files small while they wait to be joined.

Stamps and meters' numbers take more room than the readings, and nearly always go up evenly.
"""

import typing
from typing import NamedTuple

import numpy as np

_FEWEST_ROWS, _SHORTEST_MEAN_RUN = 2**12, 8


class _Runs(NamedTuple):
    """Integers as their differences, each with the number of times that it repeats."""

    differences: np.ndarray
    repeats: np.ndarray

    def unpacked(self) -> np.ndarray:
        values = self.differences.repeat(self.repeats)
        return values.cumsum(dtype=values.dtype, out=values)


class Packable:
    """A dataclass of rows. A field that `pack` has shrunk is made anew whenever it is read."""

    def pack(self) -> None:
        for name in ("meter", "time", "start", "line"):
            values = vars(self).get(name)
            if isinstance(values, np.ndarray) and len(values) >= _FEWEST_ROWS:
                steps = np.diff(values, prepend=values.dtype.type(0))
                changes = steps[1:] != steps[:-1]
                if np.count_nonzero(changes) * _SHORTEST_MEAN_RUN < len(values):
                    firsts = np.append(0, np.flatnonzero(changes) + 1)
                    runs = _Runs(steps[firsts], np.diff(firsts, append=len(values)))
                    vars(self).setdefault("_runs", {})[name] = runs
                    del vars(self)[name]

    def __len__(self) -> int:
        runs = vars(self).get("_runs", {}).get("meter")
        return int(runs.repeats.sum()) if runs else len(vars(self)["meter"])

    if not typing.TYPE_CHECKING:  # It would let any name pass.

        def __getattr__(self, name: str) -> np.ndarray:
            if name not in vars(self).get("_runs", ()):
                raise AttributeError(name)
            return self._runs[name].unpacked()
