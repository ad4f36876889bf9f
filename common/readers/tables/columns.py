"""A first look at each column: its words, and the kind of its cells."""

import dataclasses
import enum
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from meterax.common.data.names import find_column
from meterax.common.readers.files.columnar import is_text
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes, listing, quoted
from meterax.common.readers.tables import spelling, words

_CELLS_SAMPLED = 40


class Kind(enum.Enum):
    STAMP = "a date, perhaps with a time"
    CLOCK = "a time of day"
    NUMBER = "a number"
    TEXT = "anything else"
    EMPTY = "nothing"


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """`sample` holds some filled cells from all over the column, as text."""

    index: int
    name: str
    kind: Kind
    sample: list[str]

    @property
    def words(self) -> str:
        return words.fold(self.name)


def survey(table: Table) -> list[Column]:
    # Random rows, since evenly spaced ones could all fall on midnight or on one register.
    count = len(table.lines)
    rows = np.sort(np.random.default_rng(0).choice(count, min(count, _CELLS_SAMPLED), False))
    columns = []
    for index, (name, cells) in enumerate(zip(table.names, table.columns, strict=True)):
        if pa.types.is_nested(cells.type):
            continue
        sample = _filled(cells[row] for row in rows) or _filled(pc.unique(cells)[:_CELLS_SAMPLED])
        columns.append(Column(index, name, _kind(cells.type, sample), sample))
    return columns


def named(columns: Sequence[Column], name: str, flag: str, notes: Notes) -> Column:
    """The column that a flag names."""
    found = find_column([column.name for column in columns], name.strip())
    exact = [column for column in columns if column.name == found]
    for column in exact or [column for column in columns if column.words == words.fold(name)]:
        return column
    names = listing([column.name for column in columns], 12)
    raise notes.error(f"--{flag} names {quoted(name)}, but the columns are {names}.")


def encode(cells: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    """An int32 code for each cell, and the distinct texts in order of appearance. Null is ''."""
    if not pa.types.is_dictionary(cells.type):
        cells = pc.dictionary_encode(cells)
    cells = cells.unify_dictionaries()
    texts = cells.chunk(0).dictionary.cast(pa.large_string()).fill_null("")
    texts = pa.concat_arrays([texts, pa.array([""], texts.type)])
    indices = pa.chunked_array(
        [chunk.indices.cast(pa.int32()).fill_null(len(texts) - 1) for chunk in cells.chunks]
    )
    used = pc.unique(indices).to_numpy()
    codes = indices.to_numpy()
    if (used != np.arange(len(used))).any():
        renumbered = np.zeros(len(texts), np.int32)
        renumbered[used] = np.arange(len(used))
        codes = renumbered[codes]
    return codes, texts.take(used)


def _filled(cells: Iterable[pa.Scalar]) -> list[str]:
    texts = []
    for cell in cells:
        try:
            texts.append(str(cell.as_py()).strip())
        except (OverflowError, ValueError):  # A stamp beyond the calendar.
            continue
    return [text for text in texts if text.lower() not in spelling.MISSING]


def _kind(cell_type: pa.DataType, sample: list[str]) -> Kind:
    if not sample:
        return Kind.EMPTY
    if pa.types.is_boolean(cell_type) or pa.types.is_floating(cell_type):
        return Kind.NUMBER
    if not (
        is_text(cell_type) or pa.types.is_primitive(cell_type) or pa.types.is_decimal(cell_type)
    ):
        return Kind.TEXT
    kinds = Counter(map(_cell_kind, sample))
    # Titles and damage are text, so text wins only where little else is found.
    kinds[Kind.TEXT] //= 3
    return kinds.most_common(1)[0][0] if +kinds else Kind.TEXT


def _cell_kind(cell: str) -> Kind:
    if cell.replace(".", "", 1).isdigit():
        return Kind.NUMBER
    if spelling.has_date(cell):
        return Kind.STAMP
    if spelling.is_number(cell):
        return Kind.NUMBER
    return Kind.CLOCK if spelling.parse_clock(cell) else Kind.TEXT
