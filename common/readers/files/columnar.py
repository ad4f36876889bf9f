"""Parquet files and pandas frames as tables."""

from typing import Any

import pandas as pd
import pyarrow as pa

from meterax.common.readers.files.sources import Source
from meterax.common.readers.files.table import Table, column_names
from meterax.common.readers.notes import Notes


def read_parquet(source: Source, notes: Notes) -> Table:
    import pyarrow.parquet as pq

    notes.inferred["format"] = "Parquet"
    try:
        with source.open() as file:
            schema = pq.read_schema(file)
            text = [field.name for field in schema if is_text(field.type)]
            reader = pq.ParquetFile(file, read_dictionary=text)
            columns = [_read_column(reader, name) for name in schema.names]
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise notes.error(
            f"this Parquet file is cut or damaged ({str(error).strip()}). Copy it again."
        ) from error
    if len({len(column) for column in columns}) > 1:
        raise notes.error("this Parquet file is damaged: its columns differ in length.")
    return _table(schema.names, columns, len(columns[0]) if columns else 0)


def read_frame(frame: pd.DataFrame | pd.Series) -> Table:
    """An index counts as columns, unless it only numbers the rows."""
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    named = [
        (level.name or "", level)
        for level in levels
        if (level.name or not pd.api.types.is_integer_dtype(level)) and level.name not in frame
    ]
    named += list(frame.items())
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name, _ in named
    ]
    return _table(names, [_arrow(pd.Series(cells)) for _, cells in named], len(frame))


def is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _read_column(reader: Any, name: str) -> pa.ChunkedArray:
    """In one piece, which NumPy can use without a copy. One column at a time spares memory."""
    cells = reader.read([name], use_threads=False).column(0)
    cells.validate(full=True)
    cells = pa.chunked_array([cells.combine_chunks()])
    pa.default_memory_pool().release_unused()
    return cells


def _table(names: list[str], columns: list[pa.ChunkedArray], rows: int) -> Table:
    return Table(column_names(names, len(names)), columns, range(1, rows + 1), typed=True)


def _arrow(cells: pd.Series) -> pa.ChunkedArray:
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.start_time
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.categories.dtype.kind in "Mf":
        cells = cells.astype(cells.dtype.categories.dtype)
    try:
        # Arrow would give every stamp in a column of objects the offset of the first.
        array = pa.array(cells.astype("string") if cells.dtype == object else cells)
    except (pa.ArrowException, TypeError):
        array = pa.array(cells.astype("string"))
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
