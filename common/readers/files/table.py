"""A table of cells, whatever file it came from."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from meterax.common.data.names import canonical, is_guarded
from meterax.common.readers.samples import Lines, take_lines


@dataclasses.dataclass(frozen=True)
class Table:
    """Named columns below a header.

    Attributes:
        lines: where each row stands in its file.
        preamble: the rows above the header.
        separator: the character between fields, in a text file.
        typed: whether cells came with types, from Parquet or a frame, and not as text.
        outgoing: whether its title says that it holds export.
        meter: the meter's name, if the table itself gives none.
    """

    names: list[str]
    columns: list[pa.ChunkedArray]
    lines: Lines
    preamble: Sequence[Sequence[str]] = ()
    separator: str | None = None
    typed: bool = False
    outgoing: bool = False
    meter: str = ""

    def filter(self, keep: np.ndarray) -> "Table":
        mask = pa.array(keep)
        columns = [column.filter(mask) for column in self.columns]
        return dataclasses.replace(self, columns=columns, lines=take_lines(self.lines, keep))


def column_names(header: Sequence[str], width: int) -> list[str]:
    """A distinct name for each of `width` columns."""
    seen: Counter[str] = Counter()
    names = []
    for i in range(width):
        name = " ".join(plain_text(header[i]).split()) if i < len(header) else ""
        seen[name] += 1
        if not name:
            name = f"column {i + 1}"
        elif seen[name] > 1:
            name = f"{name} #{seen[name]}"
        names.append(name)
    return names


def plain_text(cell: str) -> str:
    """A cell without the `="007"` or `'007` that keeps it text in a spreadsheet."""
    cell = cell.strip("\0").strip()
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    elif is_guarded(cell):
        cell = cell.removeprefix("'")
    return canonical(cell)
