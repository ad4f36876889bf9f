"""From one file or workbook to its recordings. The content decides the format; a name does not."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from meterax.common.readers.files import (
    columnar,
    delimited,
    own,
    partitions,
    sections,
    sources,
    text,
    workbook,
)
from meterax.common.readers.files.header import Row
from meterax.common.readers.files.rows import rows_table
from meterax.common.readers.files.sources import Source
from meterax.common.readers.files.table import Table
from meterax.common.readers.formats import eiep13a, green_button, home_assistant, mscons, nem12
from meterax.common.readers.notes import Notes, listing
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import Recording
from meterax.common.readers.tables import several, words
from meterax.common.readers.tables.layout import read_table

# A name, whether it must hold readings, and how to read it.
Job = tuple[str, bool, Callable[[], list[Recording]]]

# A larger file is a database's dump and no report, and is not searched for several tables.
_LARGEST_REPORT = 2**24
_ONLY_FOR_TABLES = ("load_columns", "export_columns", "meter_column", "register_column", "layout")


def jobs(source: Source, options: ReadOptions) -> Iterator[Job]:
    """One for the file, or for each sheet."""
    if own.is_result(source):
        why = "it is a result of meterax, not a measurement. Name it to read it."
        yield source.name, False, partial(_pass_over, source.name, why)
    elif not source.asked_for and _names_a_fuel(source.name):
        why = "by its name, it holds gas or water. Name it to read it."
        yield source.name, False, partial(_pass_over, source.name, why)
    elif sources.is_workbook(source):
        sheets = workbook.read_sheets(source, options, Notes(source.name))
        sheets = {name: cells for name, cells in sheets.items() if cells} or sheets
        for (sheet, cells), leaves in zip(sheets.items(), several.outgoing([*sheets]), strict=True):
            name = f"{source.name} [{sheet}]" if len(sheets) > 1 else source.name
            if not options.sheet and _names_a_fuel(sheet):
                why = "by its name, the sheet holds gas or water."
                yield name, False, partial(_pass_over, name, why)
            else:
                leaves = leaves and len(sheets) > 1
                yield name, False, partial(_read_sheet, cells, leaves, options, Notes(name))
    else:
        yield source.name, source.asked_for, partial(read_file, source, options)


def read_file(source: Source, options: ReadOptions) -> list[Recording]:
    notes = Notes(source.name)
    if _names_a_fuel(source.name):
        notes.warn("by its name, the file holds gas or water, but it is read as electricity")

    def read_whole(table: Table) -> list[Recording]:
        return [read_table(partitions.with_partitions(table, source.name), options, notes)]

    if source.head(4) == b"PAR1":
        return read_whole(columnar.read_parquet(source, notes))
    encoding = options.encoding or text.find_encoding(source, notes)
    notes.inferred.update(format="text table", encoding=encoding)
    blocks = text.blocks(source, encoding, notes)
    first = next(blocks, b"")
    blocks = itertools.chain([first], blocks)
    if known := _read_known_format(first, blocks, options, notes):
        return known
    if source.size <= _LARGEST_REPORT or options.table:
        content = b"".join(blocks)
        blocks, lines = iter([content]), content.decode().split("\n")
        separator = delimited.find_separator(lines[:300], options.separator)
        split = partial(delimited.split_lines, lines, separator)
        top = delimited.split_lines(lines[:1], separator)
        if found := _read_report(top, lines, split, separator, options, notes):
            return found
    return read_whole(delimited.read_delimited(blocks, options, notes))


def _read_sheet(
    cells: list[list[object]], outgoing: bool, options: ReadOptions, notes: Notes
) -> list[Recording]:
    notes.inferred["format"] = "workbook"
    rows = workbook.sheet_rows(cells)
    lines = ["\t".join(row) for row in rows]
    content = "\n".join(lines).encode(errors="replace")
    found = _read_known_format(content, iter([content]), options, notes)
    found = found or _read_report(rows, lines, lambda: rows, None, options, notes)
    if found:
        return found
    table = dataclasses.replace(rows_table(rows, None, options, notes), outgoing=outgoing)
    return [read_table(table, options, notes)]


def _read_known_format(
    head: bytes, blocks: Iterator[bytes], options: ReadOptions, notes: Notes
) -> list[Recording]:
    if head.lstrip().startswith((b"<?xml", b"<!")) or re.match(rb"\s*<[\w:]+[^,;\t>]*>\s*<", head):
        recording = green_button.read_green_button(blocks, options, notes)
    elif separator := nem12.find_separator(head):
        recording = nem12.read_nem12(blocks, separator, notes)
    elif separator := eiep13a.find_separator(head):
        recording = eiep13a.read_eiep13a(b"".join(blocks).decode(), separator, notes)
    elif mscons.is_edifact(head):
        recording = mscons.read_mscons(b"".join(blocks).decode(), options, notes)
    else:
        return []
    if unused := [f"--{name}" for name in (*_ONLY_FOR_TABLES, "table") if getattr(options, name)]:
        notes.warn(f"{listing(unused)} does not apply to {notes.inferred['format']}")
    return [recording]


def _read_report(
    top: Sequence[Row],
    lines: Sequence[str],
    split: Callable[[], Sequence[Row]],
    separator: str | None,
    options: ReadOptions,
    notes: Notes,
) -> list[Recording]:
    """Whatever is not one plain table. `split` gives the fields of all the lines."""
    if home_assistant.is_dashboard(top):
        rows, options = home_assistant.as_columns(split(), options, notes)
        return [read_table(rows_table(rows, separator, options, notes), options, notes)]
    searched = options.table or options.header_line is None
    stretches = sections.runs(lines) if searched else []
    all_rows = split() if len(stretches) > 1 else []
    found = sections.find_sections(all_rows, stretches) if all_rows else []
    if (options.table or 1) > max(len(found), 1):
        raise notes.error(f"--table is {options.table}, but there are {max(len(found), 1)}.")
    return several.read_sections(all_rows, found, separator, options, notes) if found[1:] else []


def _pass_over(name: str, why: str) -> list[Recording]:
    raise Notes(name).no_readings(why)


def _names_a_fuel(path: str) -> bool:
    """`gas_2024.csv` and `Water usage`, but not `Water Lane`."""
    name = words.fold(sources.without_suffix(re.split(r"[/\\]", path)[-1]))
    rest = re.sub(r"\d+|\b(?:data|readings?|export)\b", "", words.FUEL.sub("", name))
    for pattern in (words.CONSUMPTION, words.FILLER):
        rest = pattern.sub("", rest)
    return bool(words.FUEL.search(name)) and not (rest.strip() or words.ELECTRICITY.search(name))
