"""Which files of a folder meterax wrote. It removes no others, and reads none of these as meters.

A hidden record in the folder lists them with their digests, so a file that someone has changed or
replaced since is theirs.
"""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path, PurePath

from meterax.common.store import migrations
from meterax.common.store.atomic import atomic

RECORD = ".meterax.json"
WORK = "unfinished"
RESULTS = (
    "flags.txt",
    "predictions.parquet",
    "households.csv",
    "model",
    "report.html",
    "metrics.json",
)
# In place of a digest: the name is meterax's, whatever is in it or under it.
ANYTHING = "*"

# A path within the folder, and its digest.
Entry = tuple[str, str]

_LITTER = (".DS_Store", "Thumbs.db", "desktop.ini")


def record(folder: Path, entries: Iterable[Entry]) -> None:
    with atomic(folder / RECORD) as draft:
        content = {"format_version": 1, "files": sorted(set(entries))}
        draft.write_text(json.dumps(content), encoding="utf-8")


def recorded(folder: Path) -> set[Entry]:
    try:
        files = json.loads((folder / RECORD).read_bytes())["files"]
        entries = {(str(name), str(sha)) for name, sha in files}
    except (OSError, ValueError, KeyError, TypeError):
        entries = {(name, ANYTHING) for name in migrations.unrecorded_files(folder)}
    # A record that came with a download must not reach outside its folder.
    paths = ((PurePath(name), (name, sha)) for name, sha in entries)
    return {
        entry for path, entry in paths if path.parts and not (path.anchor or ".." in path.parts)
    }


def entries_of(folder: Path, name: str) -> set[Entry]:
    """Lists the file of that name, or each file under it, with its digest."""
    return {(file.relative_to(folder).as_posix(), digest(file)) for file in _files(folder / name)}


def foreign(folder: Path, name: str) -> list[Path]:
    """Gives the files at or under `name` that meterax did not write, or that have changed since."""
    entries = recorded(folder)
    files = (file for file in _files(folder / name) if file.name not in _LITTER)
    return [file for file in files if not _is_listed(file, folder, entries)]


def is_ours(file: Path) -> bool:
    """Says whether a record beside the file, or in the folder above, lists it as it is."""
    return any(_is_listed(file, up, recorded(up)) for up in file.absolute().parents[:2])


def digest(file: Path) -> str:
    with file.open("rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


def _is_listed(file: Path, folder: Path, entries: set[Entry]) -> bool:
    path = file.absolute().relative_to(folder.absolute())
    if file.is_symlink() or not file.is_file():
        return False
    if any((name.as_posix(), ANYTHING) in entries for name in (path, *path.parents)):
        return True
    digests = {sha for name, sha in entries if name == path.as_posix()}
    if digests and path.name == "flags.txt":  # To edit it and run it again loses nothing.
        return all(
            line.startswith((b"--", b'"--')) for line in file.read_bytes().splitlines() if line
        )
    return bool(digests) and digest(file) in digests


def _files(path: Path) -> list[Path]:
    if path.is_dir() and not path.is_symlink():
        return sorted(one for one in path.rglob("*") if one.is_symlink() or not one.is_dir())
    return [path] if path.is_symlink() or path.exists() else []
