"""Names the meters of files that do not name them, and so decides which files are one meter."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from meterax.common.data.names import canonical
from meterax.common.readers.files.sources import without_suffix
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import DAY, EXPORT, UNNAMED, Recording, stamp
from meterax.common.readers.tables import words

_MONTHS = (
    "jan(uary?|vier|uari)?|feb(ruary?|ruari|rero)?|f[eé]vrier|mar(ch|s|zo)?|m(ä|ae)rz|maart|"
    "apr(il)?|a[vb]ril|ma[iy]o?|mei|jun([ei]|io)?|juin|jul([yi]|io)?|juillet|aug(ust(us)?)?|"
    "ao[uû]t|agosto|sep(t|tember|tembre|tiembre)?|o[ck]t(ober|obre|ubre)?|nov(ember|i?embre)?|"
    "de[cz](ember)?|d[eé]cembre|diciembre|enero"
)
# What tells apart the files of one meter: dates, months, parts, copies and directions.
_PERIOD = re.compile(
    r"(?<![^\W_])(?:(?:\d\d[-.]){0,2}(?:19|20)\d\d(?:[-_.]?[01]\d(?:[-_.]?[0-3]\d)?)?"
    rf"|{_MONTHS}|part[-_ ]?\d+|q[1-4]|to|import|export|consumption|production)(?![^\W_])|\(\d+\)",
    re.I,
)
_LONGEST_PAUSE = 2 * DAY


def name_meters(recordings: Sequence[Recording], options: ReadOptions) -> None:
    """Files whose names differ only in dates, or that continue one another, are one meter."""
    files: dict[str, list[Recording]] = defaultdict(list)
    for one in recordings:
        if options.meter_per_file or one.meters == [UNNAMED]:
            files[one.notes.source].append(one)
    _name_files([tables[0] for tables in files.values()], options)
    for first, *others in files.values():  # The tables of one file.
        for one in others:
            one.meters = first.meters if len(one.meters) == len(first.meters) else one.meters
    owners: dict[str, set[str]] = defaultdict(set)
    for one in recordings:
        one.meters = [canonical(name) for name in one.meters]
        for name, owner in zip(one.meters, one.owners, strict=False):
            owners[name] |= {owner} - {""}
    for one in (one for one in recordings if one.owners):
        pairs = zip(one.meters, one.owners, strict=True)
        one.meters = [f"{owner}/{name}" if len(owners[name]) > 1 else name for name, owner in pairs]


def _name_files(nameless: list[Recording], options: ReadOptions) -> None:
    per_file = options.meter_per_file
    names = _short_names([one.notes.source for one in nameless])
    if per_file or len(nameless) == 1:
        for one, name in zip(nameless, names, strict=True):
            several = len(one.meters) > 1
            one.meters = [f"{name}/{meter}" for meter in one.meters] if several else [name]
        return
    groups = defaultdict(list)
    # A file or a sheet of export alone belongs to the one of import that is named like it.
    paired = any(x.samples[0].quantities[0].channel == EXPORT for x in nameless)
    for one, name in zip(nameless, names, strict=True):
        groups[_undated(_undirected(name) if paired else name, one)].append((one, name))
    guessed = len(groups) > 1 and not options.isolate_meters and _continue_one_another(nameless)
    if len(groups) > 1 and (per_file is False or guessed):
        if per_file is None:
            nameless[0].notes.warn(
                f"this and {len(nameless) - 1} more continue one another and are read as one "
                "meter; --meter_per_file keeps them apart"
            )
        groups = defaultdict(list, {"": list(zip(nameless, names, strict=True))})
    for undated, members in groups.items():
        for one, name in members:
            one.meters = [name if len(members) == 1 else undated or "meter"]


def _undirected(name: str) -> str:
    directions = words.IMPORT, words.CONSUMPTION, words.EXPORT, words.GENERATION

    def unless_a_direction(match: re.Match[str]) -> str:
        return "" if any(x.fullmatch(words.fold(match[0])) for x in directions) else match[0]

    return re.sub(r"(?i)feed.in|[^\W_]+", unless_a_direction, name)


def _undated(name: str, one: Recording) -> str:
    """In `house_2001`, the number is a date only if the readings are of about that year."""
    time = one.samples[0].time
    years = range(stamp(time.min()).year - 1, stamp(time.max()).year + 2)

    def unless_a_number(match: re.Match[str]) -> str:
        return match[0] if match[0].isdigit() and int(match[0][:4]) not in years else ""

    return re.sub(r"([-_. /])[-_. /]+", r"\1", _PERIOD.sub(unless_a_number, name)).strip("-_. /")


def _short_names(sources: list[str]) -> list[str]:
    """File names without suffixes, and with as many folders as tell them apart."""
    # An ASCII locale leaves the bytes of other letters undecoded.
    sources = [x.encode(errors="surrogateescape").decode(errors="replace") for x in sources]
    files = [re.sub(r" \[[^][]*\]$", "", source) for source in sources]
    if len(set(files)) < len(files):  # Sheets of one workbook go by their own names.
        files = [re.sub(r" \[([^][]*)\]$", r"/\1", source) for source in sources]
    paths = [PurePath(os.path.normpath(file)).parts for file in files]
    for depth in range(1, max(map(len, paths), default=0) + 1):
        names = ["/".join(map(without_suffix, path[-depth:])) for path in paths]
        if len(set(names)) == len(names):
            return names
    return sources


def _continue_one_another(recordings: list[Recording]) -> bool:
    """Whether each starts about where the last ends, and agrees with it wherever they overlap."""
    parts = sorted((one.samples[0] for one in recordings), key=lambda part: part.time.min())
    for early, late in itertools.pairwise(parts):
        _, here, there = np.intersect1d(early.time, late.time, return_indices=True)
        old, new = early.quantities[0].values[here], late.quantities[0].values[there]
        if not (
            early.time.min() < late.time.min() <= early.time.max() + _LONGEST_PAUSE
            and early.time.max() < late.time.max()
            and (len(here) or late.time.min() > early.time.max())
            and np.allclose(old, new, equal_nan=True)
        ):
            return False
    return True
