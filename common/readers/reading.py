"""The one path from files or a frame to Readings."""

import dataclasses
import os
import warnings
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import pandas as pd
import pyarrow as pa

from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.readers import dispatch
from meterax.common.readers.files import columnar, sources
from meterax.common.readers.files.sources import Paths
from meterax.common.readers.formats import channel_folder, nem12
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
    recordings: list[Recording] = []
    passed_over, packed = [], 0
    try:
        for name, asked_for, read_one in _jobs(paths, options):
            for one in recordings[packed:]:
                one.pack()
            packed = len(recordings)
            try:
                recordings += read_one()
            except NoReadingsError as error:
                if asked_for:
                    raise
                reason = str(error).removeprefix(f"{name}: ").rstrip(".")
                passed_over.append((error, Notes(name, warnings=[f"skipped: {reason}"])))
            del read_one
            pa.default_memory_pool().release_unused()
        if not recordings:
            raise passed_over[0][0] if passed_over else MeteraxError("Give a file to read.")
        nem12.keep_latest(recordings)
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


def _jobs(paths: Paths, options: ReadOptions) -> Iterator[dispatch.Job]:
    """One for each file, sheet or house."""
    houses = defaultdict(list)
    for source in sources.find(paths, options.max_expansion):
        if channel_folder.belongs(source):
            houses[os.path.dirname(source.name)].append(source)
        else:
            yield from dispatch.jobs(source, options)
    watts = dataclasses.replace(options, unit=options.unit or "W", stamps="start")

    def read_house(folder: str) -> list[Recording]:
        read_watts = partial(dispatch.read_file, options=watts)
        return [channel_folder.read_house(folder, houses[folder], lambda x: read_watts(x)[0])]

    for folder in houses:
        yield folder, False, partial(read_house, folder)
