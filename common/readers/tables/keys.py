"""Finds whose reading each row is, and of which register: in columns, titles or folder names."""

import dataclasses
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from meterax.common.data.readings import canonical
from meterax.common.readers import spelling, words
from meterax.common.readers.files.table import Table, plain_text
from meterax.common.readers.options import Notes, ReadOptions, quoted
from meterax.common.readers.samples import UNNAMED
from meterax.common.readers.tables.channels import OWN_LOAD, Label, Rank, parse_label
from meterax.common.readers.tables.columns import (
    Column,
    Kind,
    column_named,
    describe_columns,
    distinct_cells,
)

_MOST_REGISTERS = 60
_MOST_SENSORS = 500
_ROWS_SEARCHED = 200_000

# The name under which a sampled path of a meter is read.
PATH_NAME = re.compile(r"(?P<meter>.*) \(sample (?P<sample>\d+)\)", re.S)

_PART_FILE = re.compile(r"part|data|[\da-f]{8}|\d", re.I)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TIME_KEYS = (words.TIME, words.YEAR, words.MONTH, words.DAY, re.compile("week|quarter"))


@dataclasses.dataclass(frozen=True)
class Keys:
    """Says whose reading each row is, and of which register.

    Attributes:
        meter: each row's index into `meters`.
        register: each row's index into `registers`, if the table has any.
        columns: all that name meters or registers, such as account and serial number.
        has_meter_column: whether the meters' names come from a column.
        unknown_directions: whether registers are directions in words that are not known. Those
            must not merge just because they take turns.
    """

    meter: np.ndarray
    meters: list[str]
    register: np.ndarray | None
    registers: list[str]
    columns: set[Column]
    has_meter_column: bool
    unknown_directions: bool


def read_keys(
    table: Table, columns: list[Column], time: np.ndarray, options: ReadOptions, notes: Notes
) -> Keys:
    """Reads each row's meter and register. Without a column, the titles may name the meter."""
    if paths := _read_paths(table, columns, time):
        return paths
    meter_column, identifiers, register_columns = _find_keys(table, columns, time, options, notes)
    meter_columns = [meter_column] if meter_column else []
    meter, meters = read_names(table, meter_columns)
    if meters == [UNNAMED]:
        meters = [preamble_meter(table.preamble) or table.meter]
    register, registers = None, list[str]()
    if register_columns:
        register, registers = _sort_names(*read_names(table, register_columns))
    elif not (options.meter_column or OWN_LOAD in table.names) and (
        sensors := _split_sensor_names(meters)
    ):
        column = notes.inferred["meter_column"]
        notes.inferred["register_column"] = f"{column}, whose names say which"
        register, registers = _sort_names(meter, sensors[1])
        meter, meters = _sort_names(meter, sensors[0])
    directed = any(words.DIRECTION_KEY.fullmatch(column.words) for column in register_columns)
    unknown = directed and any(parse_label(name, True).rank is Rank.NONE for name in registers)
    used = {*meter_columns, *identifiers, *register_columns}
    return Keys(meter, meters, register, registers, used, bool(meter_column), unknown)


def _read_paths(table: Table, columns: list[Column], time: np.ndarray) -> Keys | None:
    """Makes a meter of each path, in a table that `--samples` wrote."""
    named = {column.name.lower(): column for column in columns}
    if not {"meter", "kw", "sample"} <= {*named}:
        return None
    sample, numbers = read_names(table, [named["sample"]])
    repeats = np.array_equal(np.sort(time[sample == 0]), np.sort(time[sample == 1]))
    if not (repeats and all(x.removesuffix(".0").isdecimal() for x in numbers)):
        return None
    meter, names = read_names(table, used := [named["meter"], named["sample"]])
    paths = [
        "{} (sample {})".format(*name.removesuffix(".0").rpartition(" ")[::2]) for name in names
    ]
    return Keys(meter, paths, None, [], {*used}, True, False)


def _find_keys(
    table: Table, columns: list[Column], time: np.ndarray, options: ReadOptions, notes: Notes
) -> tuple[Column | None, list[Column], list[Column]]:
    """Finds the meter's column, all that could name the meter, and those of registers.

    They are known by a flag, by their names, or because they tell rows of one time apart.
    """
    meter = None
    if options.meter_column:
        meter = column_named(columns, options.meter_column, "meter_column", notes)
    registers = []
    if options.register_column:
        registers = [column_named(columns, options.register_column, "register_column", notes)]
    free = [column for column in columns if column not in (meter, *registers)]
    identifiers = _identifiers(table, free) if options.layout != "wide" else []
    meter = meter or next(iter(identifiers), None)
    texts = [
        column
        for column in free
        if column.kind is Kind.TEXT and column is not meter and not column.says(words.BOOKKEEPING)
    ]
    registers += [column for column in texts if _names_registers(table, column)]
    others = [column for column in identifiers if column is not meter]
    codes = [column for column in free if column not in identifiers and _holds_codes(table, column)]
    spare = [column for column in (*others, *texts, *codes) if column not in registers]
    if key := _column_explaining_repeats(table, spare, [meter, *registers], time):
        # Beside a `meter` that is the same everywhere, `building` may be the true name.
        alone = key in others and len(set(meter.sample if meter else ())) < 2
        register = key.says(words.REGISTER, words.TARIFF_KEY)
        notes.guess(f"what {quoted(key.name)} holds", "--meter_column or --register_column")
        if not options.meter_column and (alone or not (meter or register)):
            meter = key
            if key not in others:
                notes.warn(
                    f"{quoted(key.name)} tells rows of the same time apart, and is read as the "
                    "meter; give --register_column if it names tariffs or directions"
                )
        else:
            registers.append(key)
    if meter:
        notes.inferred["meter_column"] = meter.name
    if registers:
        notes.inferred["register_column"] = ", ".join(column.name for column in registers)
    return meter, identifiers, registers


def read_names(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, list[str]]:
    """Joins each row's texts in `columns`. Returns a code for each row, and the names."""
    codes, names = np.zeros(len(table.lines), np.int32), [UNNAMED]
    for i, column in enumerate(columns):
        more, distinct = distinct_cells(table.columns[column.index])
        texts = [*map(canonical if table.typed else plain_text, distinct.to_pylist())]
        if _holds_units(column):
            texts = [f"gas or water in {x}" if _is_volume(x) else x for x in texts]
        elif column.says(words.TARIFF_KEY):
            texts = [f"tariff {text}" if re.fullmatch("[1-6]", text) else text for text in texts]
        if i:
            more, pairs = pd.factorize(codes.astype(np.int64) * len(texts) + more)
            texts = [f"{names[p // len(texts)]} {texts[p % len(texts)]}".strip() for p in pairs]
        merged, unique = pd.factorize(np.array(texts, object))
        codes = more if len(unique) == len(texts) else merged.astype(np.int32)[more]
        names = list(unique)
    return codes, names


def _sort_names(codes: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Renumbers codes by name, so that the order of the rows does not matter."""
    distinct, places = np.unique(np.array(names, object), return_inverse=True)
    return places.astype(np.int32)[codes], distinct.tolist()


def _split_sensor_names(names: list[str]) -> tuple[list[str], list[str]] | None:
    """Splits names like `a_import` and `a_export` into homes and registers, if they are so."""
    if len(names) > _MOST_SENSORS:
        return None
    labels = [parse_label(name) for name in names]
    homes = defaultdict(list)
    for label in labels:
        homes[label.rest].append(label)
    telling = words.EXPORT, words.GENERATION, words.TARIFF_KEY
    merged = {
        rest: _shared_start(group) or rest or "meter"
        for rest, group in homes.items()
        if len(group) > 1 and any(label.says(*telling) for label in group)
    }

    # `Water Lane` is a home.
    fuels = [x for x in labels if x.says(words.FUEL) and x.rest.split()[:1] in ([], ["sensor"])]

    def register(label: Label) -> str:
        if label.rest not in merged or label in fuels:
            return "gas" if label in fuels else "import"
        said = label.words.split()
        for word in set(label.rest.split()) & set(said):
            said.remove(word)
        return " ".join([*said, label.unit.name] if label.unit else said)

    meters = [merged.get(label.rest, label.name) for label in labels]
    return (meters, [*map(register, labels)]) if merged or fuels else None


def _shared_start(labels: list[Label]) -> str:
    """Returns the words that all the names begin with, if those name the home in full."""
    split = (re.split(r"(?=[\W_])", label.name) for label in labels)
    same = itertools.takewhile(lambda parts: len(set(parts)) == 1, zip(*split, strict=False))
    start = "".join(parts[0] for parts in same)
    return start if set(labels[0].rest.split()) <= set(words.fold(start).split()) else ""


def preamble_meter(preamble: Sequence[Sequence[str]]) -> str:
    """Finds the identifier in a line such as `Meter Number,007`, or below such a heading."""
    found = []
    for row, below in zip(preamble, [*preamble[1:], ()], strict=False):
        cells = [cell for cell in row if cell.strip()]
        cells = cells[0].split(":", 1) if len(cells) == 1 else cells
        pairs = [tuple(cells)] if len(cells) == 2 else zip(row, below, strict=False)
        for key, value in pairs:
            rank = _meter_rank(words.fold(key))
            if rank in (0, 1, 2) and re.search(r"\d", value):
                found.append((rank, plain_text(value)))
    return min(found, key=lambda pair: pair[0])[1] if found else UNNAMED


def _meter_rank(name: str) -> int | None:
    """Ranks how surely a name means the meter, from 0 down. None means something else."""
    if words.without(name, *words.METER, words.METER_FILLER).strip():
        return None
    return next((i for i, pattern in enumerate(words.METER) if pattern.search(name)), None)


def _identifiers(table: Table, columns: list[Column]) -> list[Column]:
    """Lists the columns whose names mean a meter, the surest first."""
    ranked = []
    for column in columns:
        rank = _meter_rank(column.words)
        if rank is None or (column.kind is Kind.EMPTY and column.words != "meter"):
            continue
        # A bare `id` may number the rows, and a column `meter` may hold the readings.
        fractions = any(re.fullmatch(r"\d*[.,]\d*[1-9]\d*", cell) for cell in column.sample)
        if rank >= 2 or fractions:
            distinct = len(distinct_cells(table.columns[column.index])[1])
            if distinct > max(1, len(table.lines) / (10 if fractions else 2)):
                continue
        ranked.append((rank, column))
    return [column for _, column in sorted(ranked, key=lambda pair: pair[0])]


def _holds_units(column: Column) -> bool:
    """Tells whether a column gives each row's unit. `M3` and `L` may also be names."""
    units = (spelling.is_unit(x) or (_is_volume(x) and x not in ("M3", "L")) for x in column.sample)
    return bool(words.UNIT.fullmatch(column.words)) or (column.kind is Kind.TEXT and all(units))


def _is_volume(unit: str) -> bool:
    return unit.lower() == "l" or parse_label(f"in {unit}").volume


def _holds_codes(table: Table, column: Column) -> bool:
    """Tells whether whole numbers may identify tariffs, registers or meters."""
    if column.kind is not Kind.NUMBER or not all(map(str.isdigit, column.sample)):
        return False
    named = column.says(words.REGISTER, words.TARIFF_KEY, *words.METER)
    if spelling.find_unit(column.name) or not (named or min(map(len, column.sample)) >= 6):
        return False
    return len(distinct_cells(table.columns[column.index])[1]) <= len(table.lines) / 2


def _names_registers(table: Table, column: Column) -> bool:
    """Tells whether a column of text says what each row measures, by a unit or by its words."""
    if _holds_units(column):
        return True
    texts = distinct_cells(table.columns[column.index])[1]
    if len(texts) > _MOST_REGISTERS:
        return False
    if len(texts) > 1 and words.DIRECTION_KEY.fullmatch(column.words):
        return True
    is_register = column.says(words.REGISTER)
    labels = [parse_label(text, is_register) for text in texts.to_pylist() if words.fold(text)]
    telling = [
        label
        for label in labels
        if (len(label.name) > 1 and spelling.stated_unit(label.name))
        or (len(label.words) > 1 and (is_register or not label.rest) and label.rank < Rank.NONE)
        or (is_register and (label.outgoing or label.not_electricity))
    ]
    has_mains = any(label.says(words.MAINS) for label in labels)
    return has_mains or len(telling) >= max(1, len(labels) / 2)


def _column_explaining_repeats(
    table: Table, spare: list[Column], known: list[Column | None], time: np.ndarray
) -> Column | None:
    """Finds a spare column that tells apart rows of the same time, if there are many."""
    if not spare:
        return None
    rows = slice(_ROWS_SEARCHED)

    def repeats(columns: list[Column | None]) -> float:
        codes = [distinct_cells(table.columns[c.index][rows])[0] for c in columns if c is not None]
        return pd.DataFrame(dict(enumerate([time[rows], *codes]))).duplicated().mean()

    if (before := repeats(known)) < 0.1:
        return None
    return next((column for column in spare if repeats([*known, column]) < before / 10), None)


def with_partitions(table: Table, path: str) -> Table:
    """Adds the keys of Hive folders, as in `meter=a/year=2024/part-0.parquet`, as columns.

    All parts of a data set that names no meter belong to one meter.
    """
    *folders, file = PurePath(os.path.abspath(path)).parts
    nearest = list(itertools.takewhile(re.compile(r"[\w %-]+=").match, reversed(folders)))
    if not nearest:
        return table
    pairs = (
        map(unquote, folder.replace(_HIVE_NULL, "").split("=", 1)) for folder in reversed(nearest)
    )
    found = {key: value for key, value in pairs if key not in table.names}
    dated = any(column.kind is Kind.STAMP for column in describe_columns(table))
    added, unknown = {}, []
    for key, value in found.items():
        rank, text = _meter_rank(words.fold(key)), words.fold(key)
        if rank is not None and (rank < 2 or _PART_FILE.match(file)):
            added[key] = value
        elif words.says(text, *_TIME_KEYS):
            added |= {} if dated else {key: value}
        elif words.REGISTER.search(text) or words.UNIT.fullmatch(text):
            added[key] = value
        else:
            unknown.append(value)
    rows = np.zeros(len(table.lines), np.int32)
    cells = [pa.chunked_array([pa.DictionaryArray.from_arrays(rows, [x])]) for x in added.values()]
    name = "/".join(unknown) or folders[-len(nearest) - 1]
    return dataclasses.replace(
        table,
        names=[*table.names, *added],
        columns=[*table.columns, *cells],
        meter=name if _PART_FILE.match(file) else "",
    )
