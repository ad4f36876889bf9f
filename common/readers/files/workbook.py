"""The sheets of a workbook as rows of text."""

import datetime
import re
import zipfile

from meterax.common.readers.files.sources import DAMAGED_ARCHIVE, Source
from meterax.common.readers.notes import Notes, listing
from meterax.common.readers.options import ReadOptions

# A sheet is unpacked into a full rectangle of cells, however few of them are filled.
_BYTES_PER_CELL = 32
# A time of day is a share of day 0, so 24:00 is stored as the date of day 1.
_FIRST_DAYS = {"1899-12-30": 0, "1899-12-31": 0, "1900-01-01": 1, "1904-01-01": 0, "1904-01-02": 1}
_CELL_ADDRESS = re.compile(rb"""<(?:\w+:)?c\s[^>]*?r=["']([A-Z]+)(\d+)""")


def read_sheets(source: Source, options: ReadOptions, notes: Notes) -> dict[str, list[list]]:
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
        return {name: sheet.to_python(False) for name, sheet in sheets.items()}
    except (python_calamine.CalamineError, *DAMAGED_ARCHIVE) as error:
        raise notes.error(f"this workbook cannot be opened ({error}). Save it again.") from error


def sheet_rows(cells: list[list[object]]) -> list[list[str]]:
    return [[_text(cell) for cell in row] for row in cells]


def _check_extent(source: Source, max_expansion: float, notes: Notes) -> None:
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


def _text(cell: object) -> str:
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
