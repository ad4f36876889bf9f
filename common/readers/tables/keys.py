"""The columns that say whose reading a row is, and of which register."""

import dataclasses
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from meterax.common.data.names import canonical
from meterax.common.readers.files.table import Table, plain_text
from meterax.common.readers.notes import Notes, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import UNNAMED
from meterax.common.readers.tables import words
from meterax.common.readers.tables.columns import Column, Kind, encode, named
from meterax.common.readers.tables.labels import Label, Rank, parse_label
from meterax.common.readers.tables.units import find_unit, is_unit, stated_unit

_MOST_REGISTERS = 60
_MOST_SENSORS = 500
_ROWS_SEARCHED = 200_000


@dataclasses.dataclass(frozen=True)
class Keys:
    """`identifiers` are all the columns that could name the meter, such as account and serial."""

    meter: Column | None
    identifiers: list[Column]
    registers: list[Column]


def find_keys(
    table: Table,
    columns: list[Column],
    time: np.ndarray,
    options: ReadOptions,
    notes: Notes,
) -> Keys:
    meter = None
    if options.meter_column:
        meter = named(columns, options.meter_column, "meter_column", notes)
    registers = []
    if options.register_column:
        registers = [named(columns, options.register_column, "register_column", notes)]
    free = [column for column in columns if column not in (meter, *registers)]
    identifiers = _identifiers(table, free) if options.layout != "wide" else []
    meter = meter or next(iter(identifiers), None)
    texts = [
        column
        for column in free
        if column.kind is Kind.TEXT
        and column is not meter
        and not words.BOOKKEEPING.search(column.words)
    ]
    registers += [column for column in texts if _names_registers(table, column)]
    others = [column for column in identifiers if column is not meter]
    codes = [column for column in free if column not in identifiers and _holds_codes(table, column)]
    spare = [column for column in (*others, *texts, *codes) if column not in registers]
    if key := _explains_repeats(table, spare, [meter, *registers], time):
        # Beside a `meter` that is the same everywhere, `building` may be the true name.
        alone = key in others and len(set(meter.sample if meter else ())) < 2
        register = words.REGISTER.search(key.words) or words.TARIFF_KEY.search(key.words)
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
    return Keys(meter, identifiers, registers)


def read_names(table: Table, columns: Sequence[Column]) -> tuple[np.ndarray, list[str]]:
    """A code for each row's texts in `columns`, and the texts, joined."""
    codes, names = np.zeros(len(table.lines), np.int32), [UNNAMED]
    for i, column in enumerate(columns):
        more, distinct = encode(table.columns[column.index])
        texts = [*map(canonical if table.typed else plain_text, distinct.to_pylist())]
        if _holds_units(column):
            texts = [f"gas or water in {x}" if _is_volume(x) else x for x in texts]
        elif words.TARIFF_KEY.search(column.words):
            texts = [f"tariff {text}" if re.fullmatch("[1-6]", text) else text for text in texts]
        if i:
            more, pairs = pd.factorize(codes.astype(np.int64) * len(texts) + more)
            texts = [f"{names[p // len(texts)]} {texts[p % len(texts)]}".strip() for p in pairs]
        merged, unique = pd.factorize(np.array(texts, object))
        codes = more if len(unique) == len(texts) else merged.astype(np.int32)[more]
        names = list(unique)
    return codes, names


def in_order(codes: np.ndarray, names: list[str]) -> tuple[np.ndarray, list[str]]:
    """Renumbered by name, so that the order of the rows does not matter."""
    distinct, places = np.unique(np.array(names, object), return_inverse=True)
    return places.astype(np.int32)[codes], distinct.tolist()


def as_sensors(names: list[str]) -> tuple[list[str], list[str]] | None:
    """The home and the register of each name, if they are like `a_import` and `a_export`."""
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
        if len(group) > 1 and any(label.says(word) for label in group for word in telling)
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
    """The words that the names begin with, if they hold all that names the home."""
    split = (re.split(r"(?=[\W_])", label.name) for label in labels)
    same = itertools.takewhile(lambda parts: len(set(parts)) == 1, zip(*split, strict=False))
    start = "".join(parts[0] for parts in same)
    return start if set(labels[0].rest.split()) <= set(words.fold(start).split()) else ""


def preamble_meter(preamble: Sequence[Sequence[str]]) -> str:
    """The identifier in a line such as `Meter Number,007`, or below such a heading."""
    found = []
    for row, below in zip(preamble, [*preamble[1:], ()], strict=False):
        cells = [cell for cell in row if cell.strip()]
        cells = cells[0].split(":", 1) if len(cells) == 1 else cells
        pairs = [tuple(cells)] if len(cells) == 2 else zip(row, below, strict=False)
        for key, value in pairs:
            rank = meter_rank(words.fold(key))
            if rank in (0, 1, 2) and re.search(r"\d", value):
                found.append((rank, plain_text(value)))
    return min(found, key=lambda pair: pair[0])[1] if found else UNNAMED


def meter_rank(name: str) -> int | None:
    """How surely a name means the meter, if it means nothing else; the lowest is the surest."""
    rest = name
    for pattern in (*words.METER, words.METER_FILLER):
        rest = pattern.sub("", rest)
    if rest.strip():
        return None
    return next((i for i, pattern in enumerate(words.METER) if pattern.search(name)), None)


def _identifiers(table: Table, columns: list[Column]) -> list[Column]:
    """The columns whose names mean a meter, the surest first."""
    ranked = []
    for column in columns:
        rank = meter_rank(column.words)
        if rank is None or (column.kind is Kind.EMPTY and column.words != "meter"):
            continue
        # A bare `id` may number the rows, and a column `meter` may hold the readings.
        fractions = any(re.fullmatch(r"\d*[.,]\d*[1-9]\d*", cell) for cell in column.sample)
        if rank >= 2 or fractions:
            distinct = len(encode(table.columns[column.index])[1])
            if distinct > max(1, len(table.lines) / (10 if fractions else 2)):
                continue
        ranked.append((rank, column))
    return [column for _, column in sorted(ranked, key=lambda pair: pair[0])]


def _holds_units(column: Column) -> bool:
    """`M3` and `L` may also be names."""
    units = (is_unit(x) or (_is_volume(x) and x not in ("M3", "L")) for x in column.sample)
    return bool(words.UNIT.fullmatch(column.words)) or (column.kind is Kind.TEXT and all(units))


def _is_volume(unit: str) -> bool:
    return unit.lower() == "l" or parse_label(f"in {unit}").volume


def _holds_codes(table: Table, column: Column) -> bool:
    """Whether whole numbers may be those of tariffs, registers or meters."""
    if column.kind is not Kind.NUMBER or not all(map(str.isdigit, column.sample)):
        return False
    named = any(x.search(column.words) for x in (words.REGISTER, words.TARIFF_KEY, *words.METER))
    if find_unit(column.name) or not (named or min(map(len, column.sample)) >= 6):
        return False
    return len(encode(table.columns[column.index])[1]) <= len(table.lines) / 2


def _names_registers(table: Table, column: Column) -> bool:
    if _holds_units(column):
        return True
    texts = encode(table.columns[column.index])[1]
    if len(texts) > _MOST_REGISTERS:
        return False
    if len(texts) > 1 and words.DIRECTION.fullmatch(column.words):
        return True
    is_register = bool(words.REGISTER.search(column.words))
    labels = [parse_label(text, is_register) for text in texts.to_pylist() if words.fold(text)]
    telling = [
        label
        for label in labels
        if (len(label.name) > 1 and stated_unit(label.name))
        or (len(label.words) > 1 and (is_register or not label.rest) and label.rank < Rank.NONE)
        or (is_register and (label.outgoing or label.foreign))
    ]
    return len(telling) >= max(1, len(labels) / 2) or any(
        label.says(words.MAINS) for label in labels
    )


def _explains_repeats(
    table: Table, spare: list[Column], known: list[Column | None], time: np.ndarray
) -> Column | None:
    """The column of unknown meaning that tells apart rows with the same time, if many have."""
    if not spare:
        return None
    rows = slice(_ROWS_SEARCHED)

    def repeats(columns: list[Column | None]) -> float:
        codes = [encode(table.columns[c.index][rows])[0] for c in columns if c is not None]
        return pd.DataFrame(dict(enumerate([time[rows], *codes]))).duplicated().mean()

    if (before := repeats(known)) < 0.1:
        return None
    return next((column for column in spare if repeats([*known, column]) < before / 10), None)
