"""Rows of text that are already in memory, as a table."""

import itertools
from collections.abc import Sequence

import pyarrow as pa

from meterax.common.readers.files import header, sideways
from meterax.common.readers.files.table import Table, column_names
from meterax.common.readers.notes import Notes
from meterax.common.readers.options import ReadOptions


def rows_table(
    rows: Sequence[header.Row], separator: str | None, options: ReadOptions, notes: Notes
) -> Table:
    header_line = options.header_line
    if (dated := sideways.find_dated_header(rows)) is not None:
        notes.inferred["orientation"] = "time runs along the header, so lines count columns"
        rows, header_line = sideways.turned(rows, dated), dated + 1
    found = header.find_header(
        rows[: header.ROWS_SEARCHED + (header_line or 0)], header_line, notes
    )
    body = itertools.zip_longest(*rows[found.body :])
    columns = [pa.chunked_array([column], pa.string()) for column in body]
    lines = range(found.body + 1, len(rows) + 1)
    names = column_names(found.names, len(columns))
    return Table(names, columns, lines, found.preamble, separator)
