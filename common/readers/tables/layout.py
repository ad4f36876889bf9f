"""Reads a table in a long, wide or day-a-row layout into a recording."""

import dataclasses
import re

import numpy as np

from meterax.common.data.readings import LOAD
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes, listing, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import (
    EXPORT,
    UNNAMED,
    Recording,
    Samples,
)
from meterax.common.readers.tables import (
    arithmetic,
    channels,
    imports,
    keys,
    stacking,
    strays,
    values,
    words,
)
from meterax.common.readers.tables.columns import Column, Kind, encode, named, survey
from meterax.common.readers.tables.labels import Label, Rank, parse_label, without_home
from meterax.common.readers.tables.numbers import Numbers
from meterax.common.readers.tables.quantities import measure_all
from meterax.common.readers.tables.recording import (
    gather,
    refuse_guesses,
    to_recording,
    without_strangers,
)
from meterax.common.readers.tables.research import documented_units
from meterax.common.readers.tables.series import Series, split_registers
from meterax.common.readers.tables.time_columns import find_time_columns, is_time
from meterax.common.readers.tables.times import read_times

_FEW_COLUMNS = 5
_CHECKS = arithmetic.without_net, imports.without_gross, imports.with_other_import


def read_table(table: Table, options: ReadOptions, notes: Notes) -> Recording:
    if not table.columns or not len(table.lines):
        raise notes.no_readings("there are no rows of readings. Export the file again.")
    table = values.with_units_attached(table)
    table = values.with_dotted_codes(table)
    options = _with_commas_restored(options, table.names)
    columns = survey(table)
    values.warn_of_multiplier(table, columns, notes)
    ignored = [named(columns, name, "ignore_columns", notes) for name in options.ignore_columns]
    columns = [column for column in columns if column not in ignored]
    found = find_time_columns(columns, options, notes)
    table, times = read_times(table, found, options, notes)
    used = set(found.all)
    columns = [c for c in columns if c not in used and (c.name == "meter" or not is_time(c))]
    key = keys.find_keys(table, columns, times.time, options, notes)
    keyed = {key.meter, *key.identifiers, *key.registers}
    columns = [column for column in columns if column not in keyed]

    meter, meters, register, registers = _read_keys(table, key, options, notes)
    time = times.time if times.offset is None else times.time - times.offset
    free = not (options.meter_column or options.isolate_meters)
    if free and key.meter and strays.are_tariffs(meter, time):
        notes.warn(
            f"{listing(meters)} take turns, as tariffs do, and are read as one meter; "
            "--meter_column keeps them apart"
        )
        meter, meters = np.zeros_like(meter), [UNNAMED]
    rows = Samples(meter, time, table.lines, span=times.span, day=times.day)
    numbers = Numbers(
        table, [*columns, *found.slots], options.decimal, notes, bool(options.isolate_meters)
    )
    documented = documented_units(table, notes)
    covariates: dict[str, np.ndarray] = {}
    if found.slots:
        notes.inferred["layout"] = "a day in each row"
        series = [stacking.stack_days(rows, found.slots, numbers, documented)]
        register = None if register is None else np.repeat(register, len(found.slots))
    else:
        chosen = values.find_values(columns, documented, options, notes)
        series = _column_series(table, rows, chosen, columns, numbers)
        covariates = {c.name: numbers.read(c).astype(np.float32) for c in chosen.covariates}
    # Flags and our own tables say what the columns are; otherwise the numbers are checked.
    checked = not (options.load_columns or options.layout == "wide")
    checked = checked and channels.OWN_LOAD not in table.names
    asked = bool(options.load_columns or options.export_columns)
    series = strays.without_codes(series, notes) if checked else series
    if register is not None:
        # Directions that are not known must not merge just because they take turns.
        vague = any(words.DIRECTION.fullmatch(column.words) for column in key.registers)
        vague = vague and any(parse_label(name, True).rank is Rank.NONE for name in registers)
        register = strays.with_gas_marked(series[0], register, registers)
        series = split_registers(series, register, registers, asked or vague, notes)
    series = _without_gas(table, series, covariates if register is None else {}, options, notes)
    series = strays.without_coarser(series, notes) if checked else series
    if options.layout != "wide":
        labels = without_home([one.label for one in series])
        series = [dataclasses.replace(x, label=y) for x, y in zip(series, labels, strict=True)]

    keyless = key.meter is None and (register is None or options.layout == "wide")
    wide = keyless and len({id(one.rows) for one in series}) == 1
    wide = wide and channels.is_wide([one.label for one in series], options)
    assigned = arithmetic.as_one_home(series, notes) if wide and checked else None
    if assigned and options.isolate_meters:
        refuse_guesses(notes)
    if wide and not assigned:
        notes.inferred["layout"] = "wide"
        if checked:
            _check_meter_names([one.label for one in series], notes)
        meters, assigned, covariates = stacking.stack_meters(series, covariates, options)
    else:
        notes.inferred.setdefault("layout", "long")
        assigned = assigned or _assign(table, series, options, notes)
        for check in _CHECKS if checked and len(series) > 1 else ():
            assigned = check(assigned, series, notes)
        assigned = strays.without_coarse_channels(assigned, asked, notes)
        for channel in (LOAD, EXPORT):
            if summed := [one.label.name for one in assigned if assigned[one] == channel]:
                notes.inferred[f"{channel}_columns"] = " + ".join(summed)
    assigned = arithmetic.with_positive_export(assigned, notes)
    quantities = measure_all(assigned, values.preamble_unit(table), options, notes)
    samples = gather(quantities, covariates)
    samples = without_strangers(
        samples, meters, checked and not options.meter_column, options, notes
    )
    if options.unit is None and notes.inferred.get("format") == "unique_id, ds, y":
        notes.warn("'y' has no unit and is taken as kW; --unit overrules")
    return to_recording(table, found, times, meters, samples, options, notes)


def _with_commas_restored(options: ReadOptions, names: list[str]) -> ReadOptions:
    """A flag that lists columns cuts `Use, kWh` in two, unless it is quoted."""
    whole = {tuple(map(str.strip, name.split(","))): name for name in names if "," in name}
    for flag in ("time_columns", "load_columns", "export_columns", "ignore_columns"):
        for pieces, name in whole.items():
            given, count = getattr(options, flag), len(pieces)
            for i in (i for i in range(len(given)) if given[i : i + count] == pieces):
                joined = {flag: (*given[:i], name, *given[i + count :])}
                options = dataclasses.replace(options, **joined)  # type: ignore[arg-type]
    return options


def _without_gas(
    table: Table,
    series: list[Series],
    covariates: dict[str, np.ndarray],
    options: ReadOptions,
    notes: Notes,
) -> list[Series]:
    said = values.preamble_says(table, words.NOT_ELECTRICITY) and not series[0].label.unit
    if said or (values.preamble_names_a_fuel(table) and not options.load_columns):
        raise notes.no_readings(
            "the lines above the header say that this is gas, water or reactive power, and not "
            "electricity."
        )
    for name, cells in covariates.items() if not options.load_columns else ():
        if parse_label(name).volume and (
            gas := [x for x in series if strays.is_converted(x.values, cells)]
        ):
            what = f"{listing([one.label.name for one in gas])}, which is {quoted(name)} in kWh"
            if not (series := [one for one in series if one not in gas]):
                raise notes.no_readings(f"there is no electricity here, only gas: {what}.")
            notes.drop(what)
            notes.guess("that a column is gas", "--load_columns")
    return series


def _read_keys(
    table: Table, key: keys.Keys, options: ReadOptions, notes: Notes
) -> tuple[np.ndarray, list[str], np.ndarray | None, list[str]]:
    """Each row's meter and their names, and the same of registers if there are any."""
    meter, meters = keys.read_names(table, [key.meter] if key.meter else [])
    if meters == [UNNAMED]:
        meters = [keys.preamble_meter(table.preamble) or table.meter]
    if key.registers:
        registers = keys.read_names(table, key.registers)
        return meter, meters, *keys.in_order(*registers)
    sensors = not options.meter_column and keys.as_sensors(meters)
    if not sensors or channels.OWN_LOAD in table.names:
        return meter, meters, None, []
    notes.inferred["register_column"] = f"{notes.inferred['meter_column']}, whose names say which"
    return *keys.in_order(meter, sensors[0]), *keys.in_order(meter, sensors[1])


def _column_series(
    table: Table,
    rows: Samples,
    chosen: values.ValueColumns,
    columns: list[Column],
    numbers: Numbers,
) -> list[Series]:
    read = {label: numbers.read(column) for label, column in chosen.electric.items()}
    first = next(iter(read))
    if chosen.substitute:
        read[first] = np.where(np.isnan(read[first]), numbers.read(chosen.substitute), read[first])
    if len(read) == 1 and (blank := np.isnan(read[first])).any():
        for column in (column for column in columns if column.kind is Kind.TEXT):
            codes, texts = encode(table.columns[column.index].filter(blank))
            zero = [bool(words.NO_CONSUMPTION.search(words.fold(t))) for t in texts.to_pylist()]
            if any(zero):
                read[first] = read[first].copy()
                read[first][np.flatnonzero(blank)[np.array(zero)[codes]]] = 0
    return [Series(label, rows, cells, slice(None)) for label, cells in read.items()]


def _assign(
    table: Table, series: list[Series], options: ReadOptions, notes: Notes
) -> dict[Series, str]:
    by_label = {one.label: one for one in series}
    assigned: dict[Label, str] = channels.assign(list(by_label), options, notes)
    if len(series) == 1 and series[0].label.rank is Rank.VALUE and not options.load_columns:
        outgoing = values.preamble_says(table, words.EXPORT, words.GENERATION)
        if outgoing and not values.preamble_says(table, words.CONSUMPTION, words.IMPORT):
            assigned = {series[0].label: EXPORT}
    if table.outgoing and not options.load_columns and EXPORT not in assigned.values():
        assigned = {label: EXPORT if name == LOAD else name for label, name in assigned.items()}
    return {by_label[label]: channel for label, channel in assigned.items()}


def _check_meter_names(labels: list[Label], notes: Notes) -> None:
    """Columns of unknown meaning are meters only by default, which `--unit` must not hide."""
    if len(labels) > _FEW_COLUMNS or any(label.unit for label in labels):
        return
    names = listing([label.name for label in labels])
    if all(label.unnamed for label in labels):
        raise notes.error(
            f"nothing says what {names} hold. Give --load_columns, or --layout=wide if each is a "
            "meter."
        )
    if not all(re.search(r"\d", label.name) for label in labels):
        notes.warn(f"{names} are read as a meter each; --load_columns picks the load of one")
