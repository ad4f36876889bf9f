"""Which columns hold electricity, which hold covariates, and in what unit."""

import dataclasses
import re
from collections.abc import Sequence

from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes, listing, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.tables import channels, spelling, units, words
from meterax.common.readers.tables.columns import Column, Kind, encode, survey
from meterax.common.readers.tables.labels import Label, Rank, parse_label
from meterax.common.readers.tables.numbers import cell_unit


@dataclasses.dataclass(frozen=True)
class ValueColumns:
    """`substitute` holds the utility's estimates for rows without a measurement."""

    electric: dict[Label, Column]
    covariates: list[Column]
    substitute: Column | None


def find_values(
    columns: list[Column], documented: dict[str, str], options: ReadOptions, notes: Notes
) -> ValueColumns:
    asked = (*options.load_columns, *options.export_columns)
    own = any(column.name == channels.OWN_LOAD for column in columns)
    labels: dict[Label, Column] = {}
    unused: list[Label] = []
    substitute = None
    for column in columns:
        label = parse_label(column.name)
        unit = label.unit or cell_unit(column) or units.find_unit(documented.get(column.name, ""))
        label = dataclasses.replace(label, unit=unit)
        if _is_among(label, asked):
            if label.volume:
                raise notes.error(f"{quoted(label.name)} is gas or water, not electricity.")
            if label.foreign:
                notes.warn(f"{quoted(label.name)} is read as the load, but is not electricity")
            labels[label] = column
        elif label.says(words.SUBSTITUTE):
            substitute = column if column.kind is Kind.NUMBER else None
        elif column.kind is Kind.EMPTY and (documented or not (own or (label.unit and label.rest))):
            notes.drop(f"the empty column {quoted(column.name)}")
        elif column.kind is Kind.TEXT or (not own and _is_bookkeeping(label, column, len(columns))):
            notes.drop(f"the column {quoted(column.name)}")
            unused += [label] * (column.kind is Kind.NUMBER and not label.rest)
        else:
            labels[label] = column
    electric = [label for label in labels if own and label.name.endswith("_kw")] or _electric(
        list(labels), options
    )
    electric += [label for label in labels if _is_among(label, asked) and label not in electric]
    if not electric and (foreign := [label.name for label in labels if label.foreign]):
        raise notes.no_readings(
            f"there is no electricity here, only gas, water or reactive power: {listing(foreign)}."
        )
    if not electric:
        raise notes.no_readings(
            f"found no electricity readings in {listing([column.name for column in columns])}. "
            "Give --load_columns."
            if columns
            else "there are times but no values. Check --separator and --header_line."
        )
    chosen = set(electric)
    covariates = [column for label, column in labels.items() if label not in chosen]
    unused += [label for label in labels if label not in chosen]
    unitless = [label.name for label in unused if not label.unit and _names_import(label)]
    if unitless and not (own or options.load_columns):
        notes.warn(
            f"the load leaves out {listing(unitless)}, with no unit; if that is import too, "
            "give --unit, and --load_columns with all that add up"
        )
    return ValueColumns({label: labels[label] for label in electric}, covariates, substitute)


def preamble_unit(table: Table) -> units.Unit | None:
    """The unit that the lines above the header give, if they agree on one."""
    declared, mentioned = set(), set()
    for row in table.preamble:
        for cell in row:
            if units.is_unit(cell) or words.UNIT.search(words.fold(cell)):
                declared.add(units.find_unit(cell))
            mentioned.add(units.stated_unit(cell))
    found = declared - {None} or mentioned - {None}
    return found.pop() if len(found) == 1 else None


def preamble_says(table: Table, *patterns: re.Pattern[str]) -> bool:
    """Whether a field above the header is just such a word. `Export` may be the file itself."""
    cells = {words.fold(cell) for row in table.preamble for cell in row[1:]} - {
        "export",
        "exported",
    }
    return any(pattern.fullmatch(cell) for cell in cells for pattern in patterns)


def preamble_names_a_fuel(table: Table) -> bool:
    """As in `Commodity,Gas`, `Unit: m³` or the title `Gas usage`, but not in a supplier's name."""
    parts = [x for row in table.preamble for cell in row for x in re.split("[:,]", cell)]
    labels = [parse_label(f"in {part}") for part in parts if part.strip()]
    fuel = any(x.says(words.FUEL) or x.volume for x in labels if not x.rest)
    return fuel and not any(label.says(words.ELECTRICITY) for label in labels if not label.rest)


def with_units_attached(table: Table) -> Table:
    """Where there are several columns of units, each goes into the name of the values beside it."""
    places = [i for i, name in enumerate(table.names) if words.UNIT.fullmatch(_bare(name))]
    if len(places) < 2:
        return table
    numeric = {x.index for x in survey(table) if x.kind in (Kind.NUMBER, Kind.EMPTY)} - {*places}
    side = next((side for side in (-1, 1) if all(i + side in numeric for i in places)), None)
    names = list(table.names)
    for i in places:
        texts = {text.strip() for text in encode(table.columns[i])[1].to_pylist()}
        written = {x for x in texts if x.lower() not in (*spelling.MISSING, _bare(names[i]))}
        if side is None or len(written) > 1:
            return table
        name, mark, number = names[i + side].partition(" #")
        names[i + side] = f"{name} ({written.pop()}){mark}{number}" if written else names[i + side]
    kept = [i for i in range(len(names)) if i not in places]
    columns = [table.columns[i] for i in kept]
    return dataclasses.replace(table, names=[names[i] for i in kept], columns=columns)


def with_dotted_codes(table: Table) -> Table:
    """Dutch meters call the register 1.8.1 just 181. Among other numbers, it is a home's."""
    numbers = {number for name in table.names for number in re.findall(r"\d+", name)}
    if not {"181", "182"} <= numbers <= {"180", "181", "182", "280", "281", "282"}:
        return table
    names = [re.sub(r"([12])8(\d)", r"\1.8.\2", name) for name in table.names]
    return dataclasses.replace(table, names=names)


def warn_of_multiplier(table: Table, columns: list[Column], notes: Notes) -> None:
    """Some utilities have applied a meter's multiplier already, and some have not."""
    stated = [(column.name, cell) for column in columns for cell in column.sample[:1]]
    stated += [(row[0], row[1]) for row in table.preamble if len(row) > 1]
    for name, cell in stated:
        if words.MULTIPLIER.search(words.fold(name)) and not re.fullmatch(
            r"1?([.,]0*)?", cell.strip()
        ):
            notes.warn(
                f"{quoted(name)} is {quoted(cell)}, and is not applied; if the values lack it, "
                "give it with their unit, as in --unit=40kWh"
            )


def _bare(name: str) -> str:
    return re.sub(r" ?\d+$", "", words.fold(name))


def _is_among(label: Label, names: Sequence[str]) -> bool:
    return any(channels.matches(label, name) for name in names)


def _names_import(label: Label) -> bool:
    other = label.says(
        words.DERIVED, words.OTHER_MEASUREMENT, words.SELF_USE, words.BATTERY, words.DAY
    )
    tariff = label.part and not label.rest and not re.fullmatch(r"\w\d", label.words)
    worded = tariff or label.says(words.IMPORT, words.CONSUMPTION, words.CONTROLLED)
    return worded and not (other or label.foreign or label.outgoing)


def _is_bookkeeping(label: Label, column: Column, width: int) -> bool:
    if label.unit:
        return label.says(words.RATING)
    # An unnamed first column beside named ones is the row number that pandas writes.
    row_number = label.name == "column 1" and width > 1
    named_id = (
        re.search(r"\b(id|index|number|nr)$", label.words) and label.rank is not Rank.REGISTER
    )
    code = len(set(column.sample)) == 1 and re.fullmatch(r"\d{6,}", column.sample[0])
    identifier = named_id or (code and label.rank is Rank.NONE)
    return row_number or bool(identifier) or label.says(words.BOOKKEEPING)


def _electric(labels: list[Label], options: ReadOptions) -> list[Label]:
    """Columns with a unit; failing those, columns with the words; failing those, all."""
    if options.layout == "wide":
        labels = [label for label in labels if not (label.foreign and not label.rest)]
        measured = [label for label in labels if not label.says(words.OTHER_MEASUREMENT)]
        return [label for label in labels if label.unit] or measured
    possible = [label for label in labels if not label.foreign and not label.says(words.DERIVED)]
    with_unit = [label for label in possible if label.unit]
    possible = [label for label in possible if not label.says(words.OTHER_MEASUREMENT)]
    worded = [
        label
        for label in possible
        if not label.rest and label.words and not (with_unit and label.part)
    ]
    if with_unit:
        # `Consumption` beside `Solar (kWh)` is the load, though its unit is missing.
        if all(label.outgoing or label.rank is Rank.NONE for label in with_unit):
            with_unit += [x for x in worded if not x.unit and x.rank <= Rank.CONSUMPTION]
        return with_unit
    if any(label.rank <= Rank.TOTAL and label.says(words.MAINS) for label in worded):
        return possible
    if any(not label.part or label.rank < Rank.VALUE for label in worded):
        return [label for label in possible if label in worded or label.outgoing]
    return [] if any(_is_among(label, options.load_columns) for label in labels) else possible
