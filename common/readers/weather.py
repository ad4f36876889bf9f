"""Weather files as weather services export them, read with the parts that read meter files."""

import contextlib
import datetime
import itertools
import re
import warnings

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.weather import TEMPERATURE, in_celsius, temperature_column
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.readers.files import sources
from meterax.common.readers.files.side_tables import side_tables
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.reading import warning_lines
from meterax.common.readers.tables import keys, words
from meterax.common.readers.tables.columns import Column, Kind, named, survey
from meterax.common.readers.tables.numbers import Numbers
from meterax.common.readers.tables.time_columns import find_time_columns, is_time
from meterax.common.readers.tables.times import named_zone, read_times
from meterax.common.readers.timeline import zones

_PLACE = re.compile(r"meter( id)?|station( name)?|stations? id|location( id)?|name")


def read_weather(
    paths: sources.Paths, options: ReadOptions | None = None, temperature_unit: str | None = None
) -> pd.DataFrame:
    """`time`, `temperature_c` and the files' other numbers, for `with_weather`.

    There is a column `meter` too if the rows name their meter or station. Where files overlap, as
    measurements and a forecast may, the one given first counts.

    Args:
        paths: files, folders or globs.
        options: `timezone` is that of stamps that carry none; without it, they are on the clock of
            the readings. Those that say how a table and its stamps are written apply too.
        temperature_unit: C, F or K, where the column's name does not say it.
    """
    options, frames, all_notes = options or ReadOptions(), [], []
    for table, notes in side_tables(paths, options):
        frames.append(_frame(table, options, temperature_unit, notes))
        all_notes.append(notes)
    for line in warning_lines(all_notes):
        warnings.warn(f"{line}.", MeteraxWarning, 2)
    if len({("meter" in frame, frame.time.dt.tz is None) for frame in frames}) != 1:
        raise MeteraxError(
            "Give weather files that all name a time zone or all do not, and likewise a meter."
        )
    if zone := frames[0].time.dt.tz:
        frames = [frame.assign(time=frame.time.dt.tz_convert(zone)) for frame in frames]
    keyed = [name for name in ("meter", "time") if name in frames[0]]
    return pd.concat(frames).groupby(keyed, as_index=False).first()


def _frame(table: Table, options: ReadOptions, unit: str | None, notes: Notes) -> pd.DataFrame:
    if not table.columns or not len(table.lines):
        raise notes.error("there are no rows of weather. Export the file again.")
    columns = survey(table)
    found = find_time_columns(columns, options, notes)
    table, times = read_times(table, found, options, notes)
    columns = [column for column in columns if column not in found.all and not is_time(column)]
    place = _place(columns, options, notes)
    meter, meters = keys.read_names(table, [place] if place else [])
    numeric = [c for c in columns if c.kind is Kind.NUMBER and c is not place]
    if not numeric:
        raise notes.error("there are times but no weather. Give a column such as temperature_c.")

    zone = times.zone or _zone_above(table, notes) or named_zone(table, found)
    zone = zone or (clock.parse_timezone(options.timezone) if options.timezone else None)
    if times.offset is not None:
        time, zone = times.time - times.offset, zone or datetime.UTC
    elif zone and not times.zone:
        time = zones.to_utc(times.time, zone)
    else:
        time = times.time
    stamps = pd.to_datetime(time, unit="us")
    frame = {"time": stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps}
    frame |= {"meter": np.array(meters)[meter]} if place else {}

    # Most columns of a weather file are never used, so their flaws must not stop the reading.
    numbers = Numbers(table, numeric, options.decimal, notes)
    others = Numbers(table, numeric, options.decimal, Notes(notes.source))
    temperature = temperature_column(column.name for column in numeric)
    for column in numeric:
        if column.name == temperature:
            frame[TEMPERATURE] = in_celsius(numbers.read(column), column.name, unit)
        else:
            with contextlib.suppress(MeteraxError):
                frame[column.name] = others.read(column)
    weather = pd.DataFrame(frame)
    if weather.duplicated(["time", "meter"][: 1 + bool(place)]).mean() > 0.4:
        raise notes.error(
            "most times come more than once. Name each row's meter in a column meter."
        )
    return weather


def _place(columns: list[Column], options: ReadOptions, notes: Notes) -> Column | None:
    if options.meter_column:
        return named(columns, options.meter_column, "meter_column", notes)
    places = [column for column in columns if _PLACE.fullmatch(column.words)]
    return min(places, key=lambda column: "meter" not in column.words, default=None)


def _zone_above(table: Table, notes: Notes) -> datetime.tzinfo | None:
    """Open-Meteo keeps one offset for the whole file, and gives it in a small table on top."""
    for names, cells in itertools.pairwise(table.preamble):
        for name, cell in zip(names, cells, strict=False):
            if words.fold(name) == "utc offset seconds":
                if not re.fullmatch(r"-?\d{1,5}(\.0*)?", cell.strip()) or abs(float(cell)) > 54e3:
                    raise notes.error(f"{name} is '{cell}'. Export the file again.")
                return datetime.timezone(datetime.timedelta(seconds=float(cell)))
    return None
