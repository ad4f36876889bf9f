"""Finds the header among titles, account details and units."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Sequence

from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.tables import spelling, words
from meterax.common.readers.tables.units import is_unit

Row = Sequence[str]

ROWS_SEARCHED = 300
_CELLS_SEARCHED = 60


@dataclasses.dataclass(frozen=True)
class Header:
    """The column names, the rows above them, and the index of the first row below them."""

    names: Row
    preamble: Sequence[Row]
    body: int


def count_data_rows(rows: Sequence[Row]) -> int:
    return sum(_stamp_position(row) is not None and _has_value(row) for row in rows)


def find_header(rows: Sequence[Row], header_line: int | None, notes: Notes) -> Header:
    index = _search(rows, notes) if header_line is None else header_line - 1
    if index >= len(rows):
        raise notes.error(f"there is no line {header_line}. Check --header_line.")
    notes.inferred["header_line"] = str(index + 1)
    if index < 0:
        return Header((), (), 0)
    names, body = list(rows[index]), index + 1
    if body < len(rows) and is_unit_row(rows[body]):
        units = [*rows[body], *[""] * len(names)]
        names = [f"{name} {unit}" for name, unit in zip(names, units, strict=False)]
        body += 1
    preamble = [row for row in rows[:index] if _filled(row)]
    if preamble:
        notes.drop(f"{counted(len(preamble), 'line')} above the header")
    shape = body < len(rows) and (len(rows[body]), _stamp_position(rows[body]))
    for i, row in enumerate(rows[:index]):
        if (len(row), _stamp_position(row)) == shape and count_data_rows([row]):
            notes.warn(f"line {i + 1} is above the header and was skipped; check --header_line")
            break
    return Header(names, preamble, body)


def is_dated(row: Row) -> bool:
    return _filled(row) > 1 and _stamp_position(row) is not None


def last_header(above: Sequence[Row], data: Row) -> int | None:
    """The index of the nearest row that could name the columns of a row of `data` below it."""
    position = _stamp_position(data) or 0
    fitting = [
        i
        for i, row in enumerate(above)
        if _could_name(row, position, _filled(data))
        and _filled(row) >= max(2, _filled(data) - 1)
        and not (is_dated(row) or (is_unit_row(row[1:]) and not row[position].strip()))
        and (_names_time(row[position]) or not _has_value(row))
    ]
    return max(fitting, key=lambda i: (_names_time(above[i][position]), i), default=None)


def _search(rows: Sequence[Row], notes: Notes) -> int:
    """The index of the header, or -1 if the data starts without one."""
    used = [i for i, row in enumerate(rows) if _filled(row)]
    if not used:
        raise notes.no_readings("the file is empty. Export or download it again.")
    positions = {i: _stamp_position(rows[i]) for i in used}
    stamped = Counter(position for position in positions.values() if position is not None)
    if not any(positions[i] is not None and _has_value(rows[i]) for i in used):
        # Stamps may still be day numbers, or spread over columns for year, month and day.
        for i in used:
            if _filled(rows[i]) > 1 and any(map(_names_time, rows[i])):
                return i
        raise notes.no_readings(
            "no row has both a date and a number. If this is a table of readings, "
            "give --separator, --header_line or --time_columns."
        )
    position = stamped.most_common(1)[0][0]
    data = [i for i in used if positions[i] == position]
    width = sorted(_filled(rows[i]) for i in data)[len(data) // 2]

    def fitness(i: int) -> tuple[bool, ...]:
        row, below = rows[i], [j for j in used if j > i][:4]
        return (
            _filled(row) >= width - 1,
            any(map(_names_time, row[position : position + 1])),
            sum(positions[j] == position for j in below) >= len(below) - 1,
            not is_unit_row(row),
        )

    # The table starts with two like rows in a row; a dated line of the preamble stands alone.
    length = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    alike = {i for i in data if len(rows[i]) == length}
    pairs = (pair for pair in itertools.pairwise(used) if alike.issuperset(pair))
    first = next((i for i, j in pairs if _has_value(rows[i]) or _has_value(rows[j])), data[0])
    candidates = [
        i
        for i in used
        if i < first and positions[i] != position and _could_name(rows[i], position, width)
    ]
    return max(reversed(candidates), key=fitness, default=-1)


def _could_name(row: Row, position: int, width: int) -> bool:
    numbered = position < len(row) and re.match(r"\s*\d", row[position])
    return (
        len(row) > position and _filled(row) >= min(2, width - 1) and len(row) > 1 and not numbered
    )


def _names_time(cell: str) -> bool:
    return bool(words.TIME.search(words.fold(cell)))


def _stamp_position(row: Row) -> int | None:
    cells = [cell.strip() for cell in row[:_CELLS_SEARCHED]]
    for is_stamp in (spelling.has_date, spelling.is_numeric_stamp):
        for i, cell in enumerate(cells):
            if is_stamp(cell):
                return i
    return None


def _has_value(row: Row) -> bool:
    position = _stamp_position(row)
    cells = enumerate(row[:_CELLS_SEARCHED])
    return any(i != position and spelling.is_number(cell) for i, cell in cells)


def is_unit_row(row: Row) -> bool:
    return any(map(is_unit, row)) and _stamp_position(row) is None and not _has_value(row)


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row[:_CELLS_SEARCHED])
