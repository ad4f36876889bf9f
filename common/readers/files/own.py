"""Knows meterax's forecasts and estimates, which a folder of measurements may hold too."""

from pathlib import Path

import pyarrow as pa

from meterax.common.readers.files.sources import Source
from meterax.common.store import written

# Columns that, together, only a result has.
_RESULTS = (
    {"time", "kw", "q10", "q90"},
    {"method", "origin", "time", "kw"},
    {"meter", "time", "kw", "sample"},
    {"meter", "time", "channel", "kw", "on"},
)


def is_result(source: Source) -> bool:
    """Whether meterax made a file that was found, and not asked for by name."""
    if source.asked_for:
        return False
    if source.content is None and written.is_ours(Path(source.name)):
        return True
    columns = _columns(source)
    return any(result <= columns for result in _RESULTS)


def _columns(source: Source) -> set[str]:
    if (head := source.head(1000)).startswith(b"PAR1"):
        import pyarrow.parquet as pq

        try:
            with source.open() as file:
                return set(pq.read_schema(file).names)
        except (pa.ArrowException, OSError):  # The reader will say what is wrong with it.
            return set()
    # A spreadsheet may have saved it again, in its own way.
    line = head.decode("utf-8-sig", "replace").partition("\n")[0]
    return {name.strip('"\r') for name in line.replace(";", ",").replace("\t", ",").split(",")}
