"""Decides when two spellings name the same meter, or the same column."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from urllib.parse import unquote

import numpy as np
import pandas as pd

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_OTHER_SPACES = re.compile("[\u00a0\u2000-\u200a\u202f\u205f\u3000]")
# A spreadsheet runs a cell that starts with one of the first, and makes a number of a code.
_GUARDED = re.compile(r"'(?:[=+\-@\t\r']|[A-Z]*\d)")
_UNIT = re.compile(
    r"\s*[(\[][^()\[\]]*[)\]]$|[ _](?:°?[cfk]|[kmg]?wh?|w_?m2|m_?s|kmh|mph|mm|hpa|pct|percent|%)$",
    re.I,
)


def canonical(name: str) -> str:
    """Spells a name with plain spaces, none at its ends, and composed accents."""
    if not name.isascii():
        name = unicodedata.normalize("NFC", _OTHER_SPACES.sub(" ", _INVISIBLE.sub("", name)))
    return name.strip()


def is_guarded(cell: str) -> bool:
    """Tells whether a first apostrophe only keeps a cell text: `'007`, not `'s-Hertogenbosch`."""
    return bool(_GUARDED.match(cell))


def find_column(columns: Collection[str], name: str) -> str | None:
    """Finds the column of that name, or else the only one that has it with or without a unit."""
    if name in columns:
        return name
    wanted = name.casefold()
    alike = [
        column
        for column in columns
        if wanted == _UNIT.sub("", column).casefold() or _UNIT.sub("", wanted) == column.casefold()
    ]
    return alike[0] if len(alike) == 1 else None


def positions(known: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Returns the index in `known` of each wanted meter, or -1.

    An exact match comes first. Failing that, names match loosely, because a saved model may hold
    another spelling of a meter's name than the reader gives.
    """
    rows = pd.Index(list(known)).get_indexer(list(wanted))
    if (rows < 0).any() and len(known):
        unused = np.setdiff1d(np.arange(len(known)), rows).tolist()
        spare = {_loose(known[row]): row for row in reversed(unused)}
        for i in np.flatnonzero(rows < 0).tolist() if spare else ():
            rows[i] = spare.pop(_loose(wanted[i]), -1)
    return rows


def _loose(name: str) -> str:
    """Drops a first apostrophe, and reduces the Hive path `meter=a/part-0` to `a`."""
    if "=" in name and (partition := re.search(r"(?:^|/)(?!year|month|da)\w+=([^/]+)", name)):
        name = unquote(partition[1])
    return canonical(name).removeprefix("'")
