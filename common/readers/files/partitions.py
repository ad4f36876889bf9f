"""Hive partitions, whose folders hold columns: `meter=a/year=2024/part-0.parquet`."""

import dataclasses
import itertools
import os
import re
from pathlib import PurePath
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from meterax.common.readers.files.table import Table
from meterax.common.readers.tables import keys, words
from meterax.common.readers.tables.columns import Kind, survey

_PART = re.compile(r"part|data|[\da-f]{8}|\d", re.I)
_NULL = "__HIVE_DEFAULT_PARTITION__"
_TIMES = (words.TIME, words.YEAR, words.MONTH, words.DAY, re.compile("week|quarter"))


def with_partitions(table: Table, path: str) -> Table:
    """The folders' keys as columns. All parts of a data set that names no meter are one meter."""
    *folders, file = PurePath(os.path.abspath(path)).parts
    nearest = list(itertools.takewhile(re.compile(r"[\w %-]+=").match, reversed(folders)))
    if not nearest:
        return table
    pairs = (map(unquote, folder.replace(_NULL, "").split("=", 1)) for folder in reversed(nearest))
    found = {key: value for key, value in pairs if key not in table.names}
    dated = any(column.kind is Kind.STAMP for column in survey(table))
    added, unknown = {}, []
    for key, value in found.items():
        rank, text = keys.meter_rank(words.fold(key)), words.fold(key)
        if rank is not None and (rank < 2 or _PART.match(file)):
            added[key] = value
        elif any(pattern.search(text) for pattern in _TIMES):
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
        meter=name if _PART.match(file) else "",
    )
