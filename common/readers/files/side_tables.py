"""Small files that come with the readings, such as the weather, as tables."""

import os
from collections.abc import Iterator

from meterax.common.readers.files import columnar, delimited, sources, text, workbook
from meterax.common.readers.files.rows import rows_table
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes
from meterax.common.readers.options import ReadOptions


def side_tables(
    paths: sources.Paths, options: ReadOptions, without: str | None = None
) -> Iterator[tuple[Table, Notes]]:
    """In folders and archives, files are passed over whose names hold `without`."""
    for source in sources.find(paths, options.max_expansion):
        if without and without in os.path.basename(source.name) and not source.asked_for:
            continue
        notes = Notes(source.name)
        if sources.is_workbook(source):
            for cells in filter(None, workbook.read_sheets(source, options, notes).values()):
                yield rows_table(workbook.sheet_rows(cells), None, options, notes), notes
        elif source.head(4) == b"PAR1":
            yield columnar.read_parquet(source, notes), notes
        else:
            encoding = options.encoding or text.find_encoding(source, notes)
            blocks = text.blocks(source, encoding, notes)
            yield delimited.read_delimited(blocks, options, notes), notes
