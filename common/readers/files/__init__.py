"""Step 1 opens a file: delimited text, a workbook, Parquet or a frame becomes a `Table`.

`sources` finds, unpacks and decodes the files, and `table` finds the header among their rows.
"""

import csv
import datetime
import itertools
import os
import re
import zipfile
from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

from meterax.common.readers.files import sources
from meterax.common.readers.files.sources import ARCHIVE_ERRORS, Paths, Source
from meterax.common.readers.files.table import (
    ROWS_SEARCHED,
    Header,
    Table,
    column_names,
    count_data_rows,
    find_dated_header,
    find_header,
    is_text,
    table_from_rows,
)
from meterax.common.readers.options import Notes, ReadOptions, counted, listing

_SEPARATORS = {"\t": "tab", ";": ";", ",": ",", "|": "|", " ": "space"}
_LONGEST_RECORD = 8
# A space that does not lie between a date and its time, or a time and its AM or PM.
_SPACE_BETWEEN_FIELDS = re.compile(r"(?<=[^\d\s])\s+|\s+(?!\s|\d\d?:\d\d|[AaPp][Mm]\b)")

# A sheet is unpacked into a full rectangle of cells, however few of them are filled.
_BYTES_PER_CELL = 32
# A time of day is a share of day 0, so 24:00 is stored as the date of day 1.
_FIRST_DAYS = {"1899-12-30": 0, "1899-12-31": 0, "1900-01-01": 1, "1904-01-01": 0, "1904-01-02": 1}
_CELL_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s[^>]*?r=["']([A-Z]+)(\d+)""")


def open_tables(
    paths: Paths, options: ReadOptions, without: str | None = None
) -> Iterator[tuple[Table, Notes]]:
    """Yields each file or sheet as one plain table, as suits the weather and the groups.

    In folders and archives, files whose names hold `without` are skipped.
    """
    for source in sources.find_sources(paths, options.max_expansion):
        if without and without in os.path.basename(source.name) and not source.asked_for:
            continue
        notes = Notes(source.name)
        if sources.is_workbook(source):
            for rows in filter(None, read_sheets(source, options, notes).values()):
                yield table_from_rows(rows, None, options, notes), notes
        elif sources.is_parquet(source):
            yield read_parquet(source, notes), notes
        else:
            yield read_delimited(sources.text_blocks(source, options, notes), options, notes), notes


def read_delimited(blocks: Iterator[bytes], options: ReadOptions, notes: Notes) -> Table:
    """Splits CSV or a relative of it into a table of text, with one row for each line."""
    first = next(blocks, b"")
    searched = ROWS_SEARCHED + (options.header_line or 0)
    head = [line.decode() for line in first.split(b"\n", searched)[:searched]]
    if sum(line.count("\0") for line in head[:3]) > 2:
        raise notes.no_readings("this is not a text table, a workbook, XML or Parquet.")
    separator = find_separator(head, options.separator)
    notes.inferred["separator"] = _SEPARATORS.get(separator, separator)
    rows = split_lines(head, separator)
    if find_dated_header(rows) is not None:
        whole = b"".join([first, *blocks]).decode().split("\n")
        return table_from_rows(split_lines(whole, separator), separator, options, notes)
    found = find_header(rows, options.header_line, notes)
    while found.body < len(rows) - 1 and not any(rows[found.body]):
        found = Header(found.names, found.preamble, found.body + 1)
    lengths = sorted(len(row) for row in rows[found.body :] if any(row)) or [0]
    usual = lengths[len(lengths) // 2]
    width = len(found.names) or usual
    body = b"".join(first.split(b"\n", found.body)[found.body :])

    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    overfull: list[int] = []
    line, tail = found.body + 1, b""
    for block in filter(None, itertools.chain([body], blocks)):
        columns = _split_evenly(block, separator, min(usual, width))
        columns = columns or _split_raggedly(block, separator, width, line, overfull)
        count = len(columns[0]) if columns else 0
        for chunk, column in itertools.zip_longest(chunks, columns):
            chunk.append(pa.nulls(count, pa.string()) if column is None else column)
        line, tail = line + count, (tail + block[-4000:])[-4000:]
    lines = range(found.body + 1, line)
    _report_overfull(overfull, len(lines), notes)
    _report_cut(tail, line - 1, notes)
    cells = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
    names = column_names(found.names, width)
    return Table(names, cells, lines, found.preamble, separator)


def split_lines(lines: list[str], separator: str) -> list[list[str]]:
    """Splits each line into fields. A record that spans lines is followed by empty rows.

    Unlike `pyarrow.csv`, this accepts lines of any length, runs of spaces and stray quotes.
    """
    if separator == " ":
        return [_SPACE_BETWEEN_FIELDS.split(line.strip()) for line in lines]
    rows: list[list[str]] = []
    while (start := len(rows)) < len(lines):
        if '"' not in lines[start]:
            rows.append(lines[start].split(separator))
            continue
        record = (line + "\n" for line in lines[start : start + _LONGEST_RECORD])
        reader = csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            row = next(reader)
        except csv.Error:
            row = None
        # Two stray quotes must not swallow the readings between them.
        if row is None or any("\n" in cell and re.search(r"\n.*\d:\d\d", cell) for cell in row):
            rows.append(lines[start].replace('"', "").split(separator))
        else:
            rows += [row, *[[]] * (reader.line_num - 1)]
    return rows


def find_separator(head: list[str], given: str | None) -> str:
    """Returns the given separator, or the one that yields most rows with a date and a number."""
    if given is not None:
        return {name: mark for mark, name in _SEPARATORS.items()}.get(given, given)
    if declared := re.fullmatch(r'"?sep=([^\w\s"]|\t)"?\W*', head[0], re.I | re.A):
        return declared[1]
    counts = {}
    for mark in _SEPARATORS:
        counts[mark] = count_data_rows(split_lines([x for x in head if mark in x], mark))
        if counts[mark] > len(head) / 2:
            break
    if best := max(counts.values()):
        return next(mark for mark, count in counts.items() if count > best / 2)
    return max("\t;,|", key=lambda mark: sum(mark in line for line in head))


def _split_evenly(block: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """Splits a block with `pyarrow.csv`. Returns None unless every line has `width` fields."""
    import pyarrow.csv

    if separator == " " or width == 0 or f'{separator} "'.encode() in block[:10_000]:
        return None
    names = [str(i) for i in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(block),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(block) + 1
            ),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != block.count(b"\n") + (not block.endswith(b"\n")):
        return None
    return [column.combine_chunks() for column in table.columns]


def _split_raggedly(
    block: bytes, separator: str, width: int, line: int, overfull: list[int]
) -> list[pa.Array]:
    """Splits any block. Missing fields are null; a line with too many goes into `overfull`."""
    rows = split_lines(block.decode().removesuffix("\n").split("\n"), separator)
    for i, row in enumerate(rows):
        if len(row) > width and any(cell.strip() for cell in row[width:]):
            overfull.append(line + i)
            rows[i] = []
    columns = itertools.islice(itertools.zip_longest(*rows, [""] * width), width)
    return [pa.array(column[:-1], pa.string()) for column in columns]


def _report_overfull(lines: list[int], total: int, notes: Notes) -> None:
    if not lines:
        return
    what = f"{counted(len(lines), 'line')} with more fields than the header, from line {lines[0]}"
    if len(lines) > max(2, total / 10):
        raise notes.error(
            f"found {what}. If numbers have decimal commas, export the file with another "
            "separator; otherwise give --separator or --header_line."
        )
    notes.warn(f"skipped {what}")


def _report_cut(tail: bytes, line: int, notes: Notes) -> None:
    *whole, last = tail.split(b"\n")
    if last.strip() and len(whole) > 2 and len(last) < min(map(len, whole[1:])):
        notes.warn(f"line {line} is short and has no line end: the file may be cut there")


def read_sheets(source: Source, options: ReadOptions, notes: Notes) -> dict[str, list[list[str]]]:
    """Returns the rows of each sheet as text, or those of the one that `--sheet` names."""
    import python_calamine

    try:
        if source.head(2) == b"PK":
            _check_extent(source, options.max_expansion, notes)
        with source.open() as file:
            book = python_calamine.CalamineWorkbook.from_filelike(file)
        if options.sheet not in (None, *book.sheet_names):
            raise notes.error(f"--sheet must be one of {listing(book.sheet_names)}.")
        names = book.sheet_names if options.sheet is None else [options.sheet]
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=False) for name in names}
        return {
            name: [[*map(_cell_text, row)] for row in sheet.to_python(False)]
            for name, sheet in sheets.items()
        }
    except (python_calamine.CalamineError, *ARCHIVE_ERRORS) as error:
        raise notes.error(f"this workbook cannot be opened ({error}). Save it again.") from error


def _check_extent(source: Source, max_expansion: float, notes: Notes) -> None:
    """Refuses a nearly empty sheet whose farthest cell would make it fill the memory."""
    with source.open() as file, zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            with archive.open(member) as part:
                addresses = _CELL_ADDRESS.findall(part.read(member.file_size))
            letters = max((len(column) for column, _ in addresses), default=0)
            rows = max((int(row[:12]) for _, row in addresses), default=0)
            last = max((column for column, _ in addresses if len(column) == letters), default=b"")
            width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last)))
            if rows * width * _BYTES_PER_CELL > max_expansion * max(source.size, 2**22):
                raise notes.error(
                    f"a sheet reaches to cell {last.decode()}{rows} but is nearly empty. "
                    "Delete the stray cell, or raise --max_expansion."
                )


def _cell_text(cell: object) -> str:
    """Writes a cell as a text file would have it."""
    if isinstance(cell, float):
        return f"{cell:.0f}" if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.date) and (day := _FIRST_DAYS.get(str(cell)[:10])) is not None:
        clock = cell.time() if isinstance(cell, datetime.datetime) else datetime.time()
        cell = datetime.timedelta(day, 3600 * clock.hour + 60 * clock.minute + clock.second)
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def read_parquet(source: Source, notes: Notes) -> Table:
    """Reads a Parquet file one column at a time, which spares memory."""
    import pyarrow.parquet as pq

    notes.inferred["format"] = "Parquet"
    try:
        with source.open() as file:
            schema = pq.read_schema(file)
            text = [field.name for field in schema if is_text(field.type)]
            reader = pq.ParquetFile(file, read_dictionary=text)
            columns = [_read_column(reader, name) for name in schema.names]
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise notes.error(
            f"this Parquet file is cut or damaged ({str(error).strip()}). Copy it again."
        ) from error
    if len({len(column) for column in columns}) > 1:
        raise notes.error("this Parquet file is damaged: its columns differ in length.")
    return _typed_table(schema.names, columns, len(columns[0]) if columns else 0)


def read_frame(frame: pd.DataFrame | pd.Series) -> Table:
    """Makes a table of a frame. An index counts as columns, unless it only numbers the rows."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    named = [
        (level.name or "", level)
        for level in levels
        if (level.name or not pd.api.types.is_integer_dtype(level)) and level.name not in frame
    ]
    named += list(frame.items())
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name, _ in named
    ]
    return _typed_table(names, [_to_arrow(pd.Series(cells)) for _, cells in named], len(frame))


def _read_column(reader: Any, name: str) -> pa.ChunkedArray:
    """Reads a column in one piece, which NumPy can use without a copy."""
    cells = reader.read([name], use_threads=False).column(0)
    cells.validate(full=True)
    cells = pa.chunked_array([cells.combine_chunks()])
    pa.default_memory_pool().release_unused()
    return cells


def _typed_table(names: list[str], columns: list[pa.ChunkedArray], rows: int) -> Table:
    return Table(column_names(names, len(names)), columns, range(1, rows + 1), typed=True)


def _to_arrow(cells: pd.Series) -> pa.ChunkedArray:
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.categories.dtype.kind in "Mf":
        cells = cells.astype(cells.dtype.categories.dtype)
    try:
        # Arrow would give every stamp in a column of objects the offset of the first.
        array = pa.array(cells.astype("string") if cells.dtype == object else cells)
    except (pa.ArrowException, TypeError):
        array = pa.array(cells.astype("string"))
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
