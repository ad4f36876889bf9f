"""Tables on disk and on standard output."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from meterax.common.data.names import is_guarded
from meterax.common.errors import MeteraxError
from meterax.common.store.atomic import atomic

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_table(frames: pd.DataFrame | Iterable[pd.DataFrame], path: str | os.PathLike) -> None:
    """Writes a frame, or a stream of frames with the same columns, to .csv or .parquet.

    One frame is held at a time, and `path` changes only once all are written.
    """
    path = Path(path)
    write = {".csv": _write_csv, ".parquet": _write_parquet}.get(path.suffix.lower())
    if write is None:
        raise MeteraxError(f"Cannot write {path}. Give a name that ends in .csv or .parquet.")
    stream = iter([frames] if isinstance(frames, pd.DataFrame) else frames)
    if (first := next(stream, None)) is None:
        raise MeteraxError(f"There is nothing to write to {path}.")
    with atomic(path) as draft:
        write(first, (frame[first.columns] for frame in stream), draft)


def csv_text(frame: pd.DataFrame, header: bool = True) -> str:
    """CSV with ISO 8601 times, in which no text can run as a spreadsheet formula."""
    cells = pd.DataFrame({_inert(name): _cells(column) for name, column in frame.items()})
    return cells.to_csv(index=False, header=header, lineterminator="\n")


def _write_csv(first: pd.DataFrame, rest: Iterator[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_text(first))
        file.writelines(csv_text(frame, header=False) for frame in rest)


def _write_parquet(first: pd.DataFrame, rest: Iterator[pd.DataFrame], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.Schema.from_pandas(first, preserve_index=False)
    for i, field in enumerate(schema):
        # A later frame may have more categories than the first one's index type can count.
        if pa.types.is_dictionary(field.type):
            schema = schema.set(i, field.with_type(pa.dictionary("int32", field.type.value_type)))
    # Looking for repeats among measurements takes most of the time, and finds few.
    keys = [field.name for field in schema if not pa.types.is_floating(field.type)]
    with path.open("wb") as file, pq.ParquetWriter(file, schema, use_dictionary=keys) as writer:
        writer.write_table(pa.Table.from_pandas(first, schema, preserve_index=False))
        for frame in rest:
            writer.write_table(pa.Table.from_pandas(frame, schema, preserve_index=False))


def _cells(column: pd.Series) -> np.ndarray:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy()
    codes, distinct = pd.factorize(column)
    spelled = [x.isoformat() if isinstance(x, pd.Timestamp) else _inert(x) for x in distinct]
    return np.array([*spelled, ""], object)[codes]


def _inert(cell: object) -> object:
    """An apostrophe of the cell's own gets a second, if the reader would strip it."""
    guard = isinstance(cell, str) and (cell.startswith(_FORMULA_STARTS) or is_guarded(cell))
    return f"'{cell}" if guard else cell
