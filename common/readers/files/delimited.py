"""CSV and its relatives as a table of text, with one row for each line."""

import csv
import itertools
import re
from collections.abc import Iterator

import pyarrow as pa

from meterax.common.readers.files import header, sideways
from meterax.common.readers.files.rows import rows_table
from meterax.common.readers.files.table import Table, column_names
from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.options import ReadOptions

SEPARATORS = {"\t": "tab", ";": ";", ",": ",", "|": "|", " ": "space"}
_LONGEST_RECORD = 8
# A space that does not lie between a date and its time, or a time and its AM or PM.
_SPACE_BETWEEN_FIELDS = re.compile(r"(?<=[^\d\s])\s+|\s+(?!\s|\d\d?:\d\d|[AaPp][Mm]\b)")


def read_delimited(blocks: Iterator[bytes], options: ReadOptions, notes: Notes) -> Table:
    first = next(blocks, b"")
    searched = header.ROWS_SEARCHED + (options.header_line or 0)
    head = [line.decode() for line in first.split(b"\n", searched)[:searched]]
    if sum(line.count("\0") for line in head[:3]) > 2:
        raise notes.no_readings("this is not a text table, a workbook, XML or Parquet.")
    separator = find_separator(head, options.separator)
    notes.inferred["separator"] = SEPARATORS.get(separator, separator)
    rows = split_lines(head, separator)
    if sideways.find_dated_header(rows) is not None:
        whole = b"".join([first, *blocks]).decode().split("\n")
        return rows_table(split_lines(whole, separator), separator, options, notes)
    found = header.find_header(rows, options.header_line, notes)
    while found.body < len(rows) - 1 and not any(rows[found.body]):
        found = header.Header(found.names, found.preamble, found.body + 1)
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
    """The fields of each line. A record that spans lines is followed by empty rows."""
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
    if given is not None:
        return {name: mark for mark, name in SEPARATORS.items()}.get(given, given)
    if declared := re.fullmatch(r'"?sep=([^\w\s"]|\t)"?\W*', head[0], re.I | re.A):
        return declared[1]
    counts = {}
    for mark in SEPARATORS:
        counts[mark] = header.count_data_rows(split_lines([x for x in head if mark in x], mark))
        if counts[mark] > len(head) / 2:
            break
    if best := max(counts.values()):
        return next(mark for mark, count in counts.items() if count > best / 2)
    return max("\t;,|", key=lambda mark: sum(mark in line for line in head))


def _split_evenly(block: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """The fast way, for a block in which every line has `width` fields."""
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
    """Fields that a line lacks are null. A line with too many is emptied, and noted."""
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
