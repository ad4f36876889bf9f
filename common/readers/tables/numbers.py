"""Columns of text as numbers, with either decimal mark."""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from meterax.common.readers.files.columnar import is_text
from meterax.common.readers.files.table import Table
from meterax.common.readers.notes import Notes, counted, quoted
from meterax.common.readers.tables import spelling
from meterax.common.readers.tables.columns import Column, Kind, encode
from meterax.common.readers.tables.units import Unit, find_unit

_MARKS = {"point": r"\.", "comma": ","}
_GROUPED = r"^[-+]?[1-9]\d{{0,2}}(?:{mark}\d{{3}})+"
_SENTINELS = (-999, -999.9, -9999, -9999.9, -99999, -999999)
_CELL_UNIT = r"(?i)^(?P<number>.*?)(?P<unit>[kmg]?wh?)?$"


def cell_unit(column: Column) -> Unit | None:
    """The unit of cells such as `0.5 kWh`."""
    match = re.search(r"(?i)\d\s*([kmg]?wh?)$", column.sample[0]) if column.sample else None
    return find_unit(match[1]) if match else None


class Numbers:
    """Reads the numeric columns of one table, which tell each other the decimal mark."""

    def __init__(
        self,
        table: Table,
        columns: Iterable[Column],
        decimal: str | None,
        notes: Notes,
        isolated: bool = False,
    ) -> None:
        self.table, self.given, self.notes = table, decimal, notes
        self.isolated = isolated
        cells = [cell for c in columns if c.kind is Kind.NUMBER for cell in c.sample][:4000]
        self.usual = _proven_mark(pa.array(cells, pa.string()))

    def read(self, column: Column) -> np.ndarray:
        """Floats, with NaN for whatever is missing, infinite or unreadable."""
        cells = self.table.columns[column.index]
        if is_text(cells.type):
            values = self._without_sentinels(column, self._parse(column, cells))
        else:
            exact = cells.type == pa.float32()
            values = (cells if exact else cells.cast(pa.float64(), safe=False)).to_numpy()
        infinite = (values > 1e30) | (values < -1e30)
        return np.where(infinite, np.nan, values) if infinite.any() else values

    def _parse(self, column: Column, cells: pa.ChunkedArray) -> np.ndarray:
        if not self.table.typed and 0 < cells.null_count < len(cells) / 2:
            line = self.table.lines[pc.index(cells.is_null(), True).as_py()]
            self.notes.warn(
                f"{counted(cells.null_count, 'line')} cut short before {quoted(column.name)}, "
                f"from line {line}"
            )
        if (self.given or self.usual) == "point":
            try:
                values = cells.cast(pa.float64()).to_numpy()
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                pass
            else:
                self.notes.inferred.setdefault("decimal", "point")
                return values
        codes, written = encode(cells)
        texts = pc.replace_substring_regex(written, r"[\s\x{a0}\x{202f}'’]", "")
        parts = pc.extract_regex(pc.replace_substring(texts, "−", "-"), _CELL_UNIT)
        texts = parts.field("number")
        mark = self.given or _proven_mark(texts) or self.usual or self._likely_mark(column, texts)
        self.notes.inferred.setdefault("decimal", mark)
        if mark == "comma" and not self.given:
            self.notes.guess("the decimal mark", "--decimal")
        values = _floats(texts, mark)
        if base := cell_unit(column):
            unit_codes, names = encode(pa.chunked_array([parts.field("unit")]))
            units = [find_unit(name) or base for name in names.to_pylist()]
            scales = [u.scale / base.scale if u.energy == base.energy else np.nan for u in units]
            values = values * np.array(scales)[unit_codes]
        missing = pc.is_in(pc.utf8_lower(texts), pa.array([*spelling.MISSING, "inf", "-inf"]))
        unreadable = np.isnan(values) & ~missing.to_numpy(zero_copy_only=False)
        if unreadable.any():
            rows = np.flatnonzero(unreadable[codes])
            self._report(column, rows, written[codes[rows[0]]].as_py())
        return values[codes]

    def _without_sentinels(self, column: Column, values: np.ndarray) -> np.ndarray:
        """Loggers write -9999 for no reading. It is real only among other such low values."""
        missing = np.isin(values, _SENTINELS) if self.isolated else values < -100
        low = values[missing]
        if not len(low) or not np.isin(low, _SENTINELS).all():
            return values
        self.notes.warn(f"{low[0]:g} in {quoted(column.name)} is taken as a missing reading")
        return np.where(missing, np.nan, values)

    def _likely_mark(self, column: Column, texts: pa.Array) -> str:
        """Every mark here is followed by three digits, so it might separate thousands."""
        commas, points = (_count(texts, mark) for mark in (",", r"\."))
        # Decimals are written to every number, but thousands only to the large ones.
        mixed = _count(texts, r"^-?[1-9]\d\d$") > 0
        european = self.table.separator == ";"
        if not commas and not (points and mixed and european):
            return "point"
        if commas and european and not (points or mixed):
            return "comma"
        example = texts.filter(pc.match_substring_regex(texts, "[.,]"))[0].as_py()
        raise self.notes.error(
            f"{quoted(example)} in {quoted(column.name)} may have a decimal mark or a thousands "
            "separator. Give --decimal=point or --decimal=comma."
        )

    def _report(self, column: Column, rows: np.ndarray, example: str) -> None:
        what = (
            f"{counted(len(rows), 'cell')} of {quoted(column.name)} with no readable number, "
            f"from {quoted(example)} on line {self.table.lines[rows[0]]}"
        )
        if len(rows) > max(2, len(self.table.lines) / 2):
            raise self.notes.error(f"found {what}. Check --decimal, or give --ignore_columns.")
        self.notes.warn(f"skipped {what}")


def _proven_mark(texts: pa.Array) -> str | None:
    """The mark that more numbers use in a way that no thousands separator is used."""
    proofs = {}
    for name, mark in _MARKS.items():
        decimals = _count(texts, rf"^[^{mark}]*{mark}\d+(?:[eE][-+]?\d+)?$")
        proofs[name] = decimals - _count(texts, rf"^[-+]?[1-9]\d{{0,2}}{mark}\d{{3}}$")
    return max(proofs, key=proofs.__getitem__) if any(proofs.values()) else None


def _floats(texts: pa.Array, mark: str) -> np.ndarray:
    other = _MARKS["comma" if mark == "point" else "point"]
    grouped = pc.match_substring_regex(texts, _GROUPED.format(mark=other) + f"(?:{_MARKS[mark]}|$)")
    texts = pc.if_else(grouped, pc.replace_substring_regex(texts, other, ""), texts)
    number = rf"^[-+]?(?:\d+{_MARKS[mark]}?\d*|{_MARKS[mark]}\d+)(?:[eE][-+]?\d+)?$"
    texts = pc.if_else(pc.match_substring_regex(texts, number), texts, None)
    return pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def _count(texts: pa.Array, pattern: str) -> int:
    return pc.sum(pc.match_substring_regex(texts, pattern)).as_py() or 0
