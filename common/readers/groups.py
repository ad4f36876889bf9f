"""The file that says which meters make up each group, such as a feeder."""

import re

from meterax.common.errors import MeteraxError
from meterax.common.readers.files.side_tables import side_tables
from meterax.common.readers.files.sources import Paths
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.tables import keys
from meterax.common.readers.tables.columns import survey

_GROUP = re.compile(r"group|feeder|transformer|substation")


def read_groups(paths: Paths) -> dict[str, list[str]]:
    """The meters of each group, from the columns `meter` and `group`. A meter may be in several."""
    groups: dict[str, list[str]] = {}
    for table, notes in side_tables(paths, ReadOptions(header_line=1)):
        if not len(table.lines):
            continue
        columns = survey(table)
        group = min(
            (c for c in columns if _GROUP.search(c.words)),
            key=lambda c: c.words != "group",
            default=None,
        )
        others = [column for column in columns if column is not group]
        named = [column for column in others if "meter" in column.words] or others
        named = [column for column in named if column.words == "meter"] or named
        if group is None or len(named) != 1:
            raise notes.error("the first line must name the columns meter and group.")
        meter_of, group_of = (
            [names[code] for code in codes]
            for codes, names in (keys.read_names(table, [column]) for column in (named[0], group))
        )
        for meter, name in zip(meter_of, group_of, strict=True):
            if meter and name:
                groups.setdefault(name, []).append(meter)
    if not groups:
        raise MeteraxError(f"{paths} puts no meter in a group. Give rows of meter and group.")
    return groups
