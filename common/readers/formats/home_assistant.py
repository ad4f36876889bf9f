"""Home Assistant's energy download: a row for each sensor, and a column for each time."""

import dataclasses
import itertools
from collections.abc import Sequence

from meterax.common.readers.files.header import Row
from meterax.common.readers.notes import Notes, listing
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.tables.units import find_unit

_KEYS = ["entity_id", "type", "unit"]
_LOAD, _EXPORT = "grid_consumption", "grid_return"
# What each type of row is called as a channel. Costs, fuels and calculated rows are not read.
_CHANNELS = {"solar_production": "solar", "battery_in": "battery in", "battery_out": "battery out"}
_DEVICE = "device_consumption"


def is_dashboard(rows: Sequence[Row]) -> bool:
    return bool(rows) and [cell.strip().lower() for cell in rows[0][: len(_KEYS)]] == _KEYS


def as_columns(
    rows: Sequence[Row], options: ReadOptions, notes: Notes
) -> tuple[list[Row], ReadOptions]:
    """A table with a column for each sensor, and the options that name those of the grid."""
    notes.inferred["format"] = "Home Assistant energy dashboard"
    columns, names, left_out = [], dict[str, list[str]](), []
    for entity, kind, unit, *cells in (row for row in rows[1:] if len(row) > len(_KEYS)):
        known = kind in (_LOAD, _EXPORT, _DEVICE, *_CHANNELS) and find_unit(unit)
        if known and any(cells):
            name = f"{_CHANNELS.get(kind, entity)} ({unit})"
            name = f"{kind} {entity} ({unit})" if name in names.get(kind, ()) else name
            names.setdefault(kind, []).append(name)
            columns.append([name, *cells])
        else:
            left_out.append(kind)
    if left_out:
        notes.drop(f"the rows {listing(list(dict.fromkeys(left_out)), 12)}")
    if _LOAD not in names and not options.load_columns:
        raise notes.no_readings(
            f"this dashboard has no {_LOAD} row, only {listing([*names, *left_out])}."
        )
    table = itertools.zip_longest(["start", *rows[0][len(_KEYS) :]], *columns, fillvalue="")
    named = dataclasses.replace(
        options,
        load_columns=options.load_columns or tuple(names[_LOAD]),
        export_columns=options.export_columns or tuple(names.get(_EXPORT, ())),
        cumulative=bool(options.cumulative),
    )
    # Rows of power add times at which no energy is given.
    return [row for row in table if any(row[1:])], named
