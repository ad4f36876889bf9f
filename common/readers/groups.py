"""The file that says which meters make up each group, such as a feeder."""

import re
import warnings
from collections import Counter

from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.readers.files.side_tables import side_tables
from meterax.common.readers.files.sources import Paths
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.tables import keys
from meterax.common.readers.tables.columns import survey

_GROUP = re.compile(r"group|feeder|transformer|substation")
_LAST_HEADER_LINE = 10


def read_groups(paths: Paths) -> dict[str, list[str]]:
    """The meters of each group, from the columns `meter` and `group`. A meter may be in several."""
    # With no stamps or readings to show where the rows begin, the header is known by its words.
    failures = []
    for line in range(1, _LAST_HEADER_LINE + 1):
        try:
            pairs = [
                x
                for table in side_tables(paths, ReadOptions(header_line=line))
                for x in _pairs(*table)
            ]
            break
        except MeteraxError as error:
            failures.append(error)
    else:
        raise failures[0]
    groups: dict[str, list[str]] = {}
    for meter, group in filter(all, pairs):
        groups.setdefault(group, []).append(meter)
    if not groups:
        raise MeteraxError(f"{paths} puts no meter in a group. Give rows of meter and group.")
    spellings = Counter(map(str.casefold, groups))
    if alike := [name for name in groups if spellings[name.casefold()] > 1]:
        warnings.warn(f"{name_some(alike)} are taken for different groups.", MeteraxWarning, 2)
    return groups


def _pairs(table: Table, notes: Notes) -> list[tuple[str, str]]:
    columns = survey(table)
    groups = [column for column in columns if _GROUP.search(column.words)]
    group = min(groups, key=lambda column: column.words != "group", default=None)
    others = [column for column in columns if column is not group]
    meters = [column for column in others if "meter" in column.words] or others
    meters = [column for column in meters if column.words == "meter"] or meters
    if group is None or len(meters) != 1:
        raise notes.error("there must be a header that names the columns meter and group.")
    found = (
        (keys.read_names(table, [column]) for column in (meters[0], group))
        if len(table.lines)
        else ()
    )
    meter_of, group_of = [[names[code] for code in codes] for codes, names in found] or ([], [])
    return list(zip(meter_of, group_of, strict=True))
