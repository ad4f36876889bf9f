"""Reads the tables of one file, which must then say how they belong together."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from meterax.common.errors import MeteraxError
from meterax.common.readers.files.header import Row
from meterax.common.readers.files.sections import Section
from meterax.common.readers.notes import NoReadingsError, Notes, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import Measure, Recording
from meterax.common.readers.tables import words
from meterax.common.readers.tables.layout import read_table
from meterax.common.readers.timeline.totals import sums_up

_TABLES_LISTED = 8


def outgoing(headings: Sequence[str]) -> list[bool]:
    """Which of several tables or sheets hold export. Alone, `Export` may mean the download."""
    folded = [words.fold(text) for text in headings]
    leaving = [
        bool(words.EXPORT.search(x) or words.GENERATION.search(x)) and not words.IMPORT.search(x)
        for x in folded
    ]
    incoming = any(
        (words.IMPORT.search(x) or words.CONSUMPTION.search(x)) and not leaves
        for x, leaves in zip(folded, leaving, strict=True)
    )
    vague = [not words.EXPORT.search(x.replace("export", "")) and "export" in x for x in folded]
    return [x and (incoming or not unsure) for x, unsure in zip(leaving, vague, strict=True)]


def read_sections(
    rows: Sequence[Row],
    sections: list[Section],
    separator: str | None,
    options: ReadOptions,
    notes: Notes,
) -> list[Recording]:
    """A recording for each table that adds something, or for the one that `--table` names."""
    leaving = outgoing([section.heading for section in sections])
    longest = max(len(section.body) for section in sections)
    read: dict[int, Recording] = {}
    skipped = []
    for number, section in enumerate(sections, 1):
        if options.table not in (None, number):
            continue
        own = Notes(notes.source, notes.inferred | {"table": f"{number} of {len(sections)}"})
        own.warnings += notes.warnings * (not read)
        try:
            table = section.table(rows, separator, options, own)
            table = dataclasses.replace(table, outgoing=leaving[number - 1])
            read[number] = read_table(table, options, own)
        except MeteraxError as error:
            if options.table:
                raise
            cause = f"table {number}: {str(error).removeprefix(f'{notes.source}: ')}"
            if not isinstance(error, NoReadingsError) and len(section.body) > longest / 10:
                raise notes.error(f"{cause} --table reads one table alone.") from None
            skipped.append(cause.partition(". ")[0].rstrip("."))
    if not read:
        raise notes.no_readings(f"{skipped[0]}.")
    for coarse, fine, adds_up in _rivals(read):
        if adds_up and coarse in read:
            del read[coarse]
            skipped.append(f"table {coarse}, which adds up table {fine}")
        elif coarse in read and fine in read and not options.duplicates:
            raise notes.error(
                f"tables {min(coarse, fine)} and {max(coarse, fine)} give different readings for "
                "the same times, and nothing says what each holds. Give --table with one of: "
                f"{_contents(sections, read)}."
            )
    for what in skipped:
        next(iter(read.values())).notes.warn(f"skipped {what}")
    return list(read.values())


def _rivals(read: dict[int, Recording]) -> list[tuple[int, int, bool]]:
    """Pairs that differ on one meter at one time, and whether the first adds up the second."""
    claims = defaultdict(list)
    for number, one in read.items():
        part = one.samples[0]
        quantity = part.quantities[0]
        rows = np.flatnonzero((part.meter == 0) & ~np.isnan(quantity.values))
        rows = rows[np.argsort(part.time[rows], kind="stable")]
        if len(rows):
            claims[one.meters[0], quantity.channel].append(
                (number, part.time[rows], quantity.values[rows])
            )
    found = []
    for tables in claims.values():
        tables.sort(key=lambda table: len(table[1]))
        for (short, stamps, totals), (long, time, values) in itertools.combinations(tables, 2):
            _, here, there = np.intersect1d(stamps, time, return_indices=True)
            if len(stamps) < 0.6 * len(time) and sums_up(stamps, totals, time, values):
                found.append((short, long, True))
            elif len(here) > len(stamps) / 2 and not np.allclose(totals[here], values[there]):
                found.append((short, long, False))
    return sorted(found, key=lambda pair: not pair[2])


def _contents(sections: list[Section], read: dict[int, Recording]) -> str:
    listed = []
    for number, one in itertools.islice(read.items(), _TABLES_LISTED):
        quantity, section = one.samples[0].quantities[0], sections[number - 1]
        size = f"{np.nansum(quantity.values, dtype=float):,.6g} kWh"
        what = size if quantity.measure is Measure.ENERGY else quoted(quantity.register)
        listed.append(f"{number} (from line {section.body[0] + 1}, {what})")
    return ", ".join(listed) + ", ..." * (len(read) > _TABLES_LISTED)
