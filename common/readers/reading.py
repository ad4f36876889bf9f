"""The one path from files or a frame to Readings."""

import dataclasses
import itertools
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
import pyarrow as pa

from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.readers.files import columnar, delimited, own, sources, text, workbook
from meterax.common.readers.files.sources import Paths, Source
from meterax.common.readers.formats import channel_folder, green_button, nem12
from meterax.common.readers.notes import NoReadingsError, Notes
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import Recording
from meterax.common.readers.tables.layout import read_table
from meterax.common.readers.timeline.assembly import assemble

_FILES_NAMED_IN_WARNINGS = 10


def read(paths: Paths, options: ReadOptions | None = None) -> Readings:
    """Reads meter files, folders or globs as one Readings.

    Whatever was skipped or guessed is a `MeteraxWarning`. Whatever is ambiguous or unreadable is a
    `MeteraxError` that names the option to set.
    """
    readings, notes = read_with_notes(paths, options)
    _warn(notes)
    return readings


def read_with_notes(
    paths: Paths, options: ReadOptions | None = None
) -> tuple[Readings, list[Notes]]:
    """Like `read`, but returns an account of each file, and issues no warnings."""
    options = options or ReadOptions()
    recordings, passed_over = [], []
    try:
        for name, asked_for, read_one in _jobs(paths, options):
            try:
                recordings.append(read_one())
            except NoReadingsError as error:
                if asked_for:
                    raise
                reason = str(error).removeprefix(f"{name}: ").rstrip(".")
                passed_over.append((error, Notes(name, warnings=[f"skipped: {reason}"])))
            del read_one
            pa.default_memory_pool().release_unused()
        if not recordings:
            raise passed_over[0][0] if passed_over else MeteraxError("Give a file to read.")
        readings = assemble(recordings, options)
    except MemoryError:
        raise MeteraxError(
            "The readings do not fit in memory. Read fewer files at once, or give --read_from "
            "and --read_until."
        ) from None
    return readings, [one.notes for one in recordings] + [notes for _, notes in passed_over]


def from_pandas(frame: pd.DataFrame | pd.Series, options: ReadOptions | None = None) -> Readings:
    """Reads a frame as `read` reads a table. It undoes `Readings.to_pandas`."""
    options, notes = options or ReadOptions(), Notes("frame")
    readings = assemble([read_table(columnar.read_frame(frame), options, notes)], options)
    _warn([notes])
    return readings


def warning_lines(notes: list[Notes]) -> list[str]:
    """The warnings with their files' names; of very many files, only the first few."""
    troubled = [one for one in notes if one.warnings]
    named, rest = troubled[:_FILES_NAMED_IN_WARNINGS], troubled[_FILES_NAMED_IN_WARNINGS:]
    lines = [f"{one.source}: {warning}" for one in named for warning in one.warnings]
    return lines + [f"{len(rest)} more files have warnings; describe --json lists them"] * bool(
        rest
    )


def _warn(notes: list[Notes]) -> None:
    for line in warning_lines(notes):
        warnings.warn(line, MeteraxWarning, stacklevel=3)


def _jobs(
    paths: Paths, options: ReadOptions
) -> Iterator[tuple[str, bool, Callable[[], Recording]]]:
    """For each file, sheet or house: its name, whether it must hold readings, and its reader."""
    houses = defaultdict(list)
    for source in sources.find(paths, options.max_expansion):
        if own.is_result(source):
            yield source.name, False, partial(_pass_over, Notes(source.name))
        elif channel_folder.belongs(source):
            houses[os.path.dirname(source.name)].append(source)
        elif sources.is_workbook(source):
            sheets = workbook.read_sheets(source, options, Notes(source.name))
            sheets = {name: cells for name, cells in sheets.items() if cells} or sheets
            for sheet, cells in sheets.items():
                name = f"{source.name} [{sheet}]" if len(sheets) > 1 else source.name
                yield name, False, partial(_read_sheet, cells, options, Notes(name))
        else:
            yield source.name, source.asked_for, partial(_read_file, source, options)
    watts = dataclasses.replace(options, unit=options.unit or "W", stamps="start")
    for folder, files in houses.items():
        read_watts = partial(_read_file, options=watts)
        yield folder, False, partial(channel_folder.read_house, folder, files, read_watts)


def _pass_over(notes: Notes) -> Recording:
    raise notes.no_readings("it is a result of meterax, not a measurement. Name it to read it.")


def _read_sheet(cells: list[list], options: ReadOptions, notes: Notes) -> Recording:
    return read_table(workbook.sheet_table(cells, options, notes), options, notes)


def _read_file(source: Source, options: ReadOptions) -> Recording:
    """The content decides the format; the suffix does not."""
    notes = Notes(source.name)
    if source.head(4) == b"PAR1":
        return read_table(columnar.read_parquet(source, notes), options, notes)
    encoding = options.encoding or text.find_encoding(source, notes)
    notes.inferred.update(format="text table", encoding=encoding)
    blocks = text.blocks(source, encoding, notes)
    first = next(blocks, b"")
    blocks = itertools.chain([first], blocks)
    if first.lstrip().startswith((b"<?xml", b"<!")) or re.match(
        rb"\s*<[\w:]+[^,;\t>]*>\s*<", first
    ):
        return green_button.read_green_button(blocks, options, notes)
    if separator := nem12.find_separator(first):
        return nem12.read_nem12(blocks, separator, notes)
    return read_table(delimited.read_delimited(blocks, options, notes), options, notes)
