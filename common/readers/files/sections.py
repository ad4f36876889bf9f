"""Several tables, one below another, in one file or sheet."""

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from meterax.common.readers.files import header
from meterax.common.readers.files.header import Row
from meterax.common.readers.files.rows import rows_table
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.tables import keys, spelling, units, words

_MAY_HOLD_A_STAMP = re.compile(r"\d[-/.:]\d|\d{6}")
_FRACTION = re.compile(r"\s*[-+]?[\d ]*[.,]\d+\s*")
_DIRECTIONS = (words.EXPORT, words.GENERATION, words.IMPORT, words.CONSUMPTION)


@dataclasses.dataclass
class Section:
    """One table: the rows above its header, that, and the indices of the rows below."""

    titles: list[Row]
    names: list[Row]
    body: list[int]
    seen: set[tuple[str, ...]] = dataclasses.field(default_factory=set)

    @property
    def heading(self) -> str:
        """The nearest line above the readings that tells which way they flow."""
        lines = (" ".join(row) for row in reversed([*self.titles, *self.names]))
        telling = [x for x in lines if any(p.search(words.fold(x)) for p in _DIRECTIONS)]
        # `Usage` heads the columns of both directions.
        surer = [x for x in telling if any(p.search(words.fold(x)) for p in _DIRECTIONS[:3])]
        return (surer or telling or [""])[0]

    def table(
        self, rows: Sequence[Row], separator: str | None, options: ReadOptions, notes: Notes
    ) -> Table:
        own = [*self.titles, *self.names, *(rows[i] for i in self.body)]
        line = len(self.titles) + 1 if self.names else None
        table = rows_table(own, separator, dataclasses.replace(options, header_line=line), notes)
        notes.inferred.pop("header_line", None)
        count = len(table.lines)
        if count > len(self.body):
            return table
        return dataclasses.replace(table, lines=np.array(self.body[len(self.body) - count :]) + 1)


def runs(lines: Sequence[str]) -> list[range]:
    """Stretches of lines that may be readings. It is quick, and one stretch means one table."""
    marks = np.array([False, *map(bool, map(_MAY_HOLD_A_STAMP.search, lines)), False])
    edges = np.flatnonzero(np.diff(marks)).reshape(-1, 2)
    return [range(start, stop) for start, stop in edges if stop - start > 1]


def find_sections(rows: Sequence[Row], stretches: list[range]) -> list[Section]:
    """A stretch joins an earlier table that is headed alike, unless it repeats that one's times."""
    sections: list[Section] = []
    latest: dict[tuple[object, ...], Section] = {}
    previous, stop = Section([], [], []), 0
    for run in _trimmed(rows, stretches):
        gap, stop = range(stop, run.start), run.stop
        new = _below(rows, gap, run, previous, sections[0] if sections else None)
        said = words.fold(" ".join(cell for row in new.titles for cell in row))
        kind = (
            tuple(cell.strip() for row in new.names for cell in row if cell.strip()),
            keys.preamble_meter(new.titles),
            *(bool(pattern.search(words.fold(new.heading))) for pattern in _DIRECTIONS[:2]),
            bool(words.FUEL.search(said)),
        )
        same = latest.get(kind)
        if same is None or len(same.seen & new.seen) > len(new.seen) / 2:
            sections.append(previous := new)
            latest[kind] = new
        else:
            # What lies between two parts of a table is reported, unless it only heads the second.
            same.body += [*(() if any(rows[i] in new.names for i in gap) else gap), *run]
            same.seen |= new.seen
            previous = same
    previous.body += range(stop, len(rows))
    return sections


def _trimmed(rows: Sequence[Row], stretches: list[range]) -> Iterator[range]:
    """Without the dated titles and the totals at their ends."""
    for stretch in stretches:
        sound = (i for i in stretch if header.is_dated(rows[i]))
        if (first := next(sound, None)) is not None and next(sound, None) is not None:
            last = next(i for i in reversed(stretch) if header.is_dated(rows[i]))
            if header.count_data_rows(rows[first : min(last + 1, first + 500)]):
                yield range(first, last + 1)


def _below(
    rows: Sequence[Row], gap: range, run: range, previous: Section, first: Section | None
) -> Section:
    above = [rows[i] for i in gap if any(cell.strip() for cell in rows[i])]
    at = header.last_header(above, rows[run.start])
    titles, names = (above, previous.names) if at is None else (above[:at], above[at : at + 1])
    if at is not None:
        rest = above[at + 1 :]
        has_units = bool(rest) and header.is_unit_row(rest[0])
        titles, names = titles + rest[has_units:], names + rest[:has_units]
    if at is None and not any(re.search(r"[^\W\d]{3}", " ".join(row)) for row in titles):
        titles = previous.titles
    elif first is not None:
        titles = titles + [row for row in first.titles if _holds_for_all(row, titles)]
    sample = rows[run.start : run.start + 50][: len(run)]
    columns = list(itertools.zip_longest(*sample, fillvalue=""))
    numeric = [i for i, cells in enumerate(columns) if any(map(spelling.is_number, cells))]
    values = {i for i in numeric if any(map(_FRACTION.fullmatch, columns[i]))} or {*numeric[-1:]}
    seen = {tuple(x for i, x in enumerate(rows[row]) if i not in values) for row in run}
    return Section(titles, names, list(run), seen)


def _holds_for_all(row: Row, titles: list[Row]) -> bool:
    """Whether a line at the top of the file, such as the meter's number, goes for a later table."""
    text = words.fold(" ".join(row))
    has_unit = [any(units.stated_unit(x) for one in some for x in one) for some in ([row], titles)]
    own = any(pattern.search(text) for pattern in (*_DIRECTIONS, words.FUEL, words.ELECTRICITY))
    return not (own or all(has_unit) or header.is_dated(row))
