"""Finds the files behind paths, folders, globs and archives."""

import bz2
import dataclasses
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath
from typing import IO, Any

from meterax.common.errors import MeteraxError

Paths = str | os.PathLike | Iterable[str | os.PathLike]

DAMAGED_ARCHIVE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_ALWAYS_UNPACKED = 64 * 2**20
_DEEPEST_ARCHIVE = 3
_DATA_SUFFIX = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|xml|xls[xmb]?|ods|parquet|pq|nem12|edi|zip|gz|bz2|xz))+$", re.I
)
_KNOWN_OPENING = re.compile(
    rb'PAR1|(\xef\xbb\xbf)?\s*"?(100\W+NEM12|200,\w{10,11},|HDR\W+ICPCONS|UNA\W{6}|UNB\+)', re.I
)
_DATED_ROW = re.compile(rb"^[^\n{]*?\d[-/.]\d\d?[-/.]\d[^\n]*?[,;\t|][ \"]*-?[\d.]", re.M)


@dataclasses.dataclass(frozen=True)
class Source:
    """A file on disk, or one unpacked into memory."""

    name: str
    content: bytes | None = None
    asked_for: bool = True

    def open(self) -> IO[bytes]:
        return open(self.name, "rb") if self.content is None else io.BytesIO(self.content)

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    @property
    def size(self) -> int:
        return os.path.getsize(self.name) if self.content is None else len(self.content)


def without_suffix(name: str) -> str:
    return _DATA_SUFFIX.sub("", name)


def find(paths: Paths, max_expansion: float) -> Iterator[Source]:
    """Every file once, unpacked, in the order given and then by name."""
    seen = set()
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        if not (found := on_disk(os.path.expanduser(path))):
            raise MeteraxError(
                f"'{path}' holds no meter files, such as .csv, .xlsx, .xml or .parquet."
            )
        for source in found:
            if (real := os.path.realpath(source.name)) in seen:
                continue
            seen.add(real)
            try:
                if not os.path.isfile(source.name):  # A pipe can be read only once.
                    source = Source(source.name, Path(source.name).read_bytes())
                yield from _unpack(source, _Budget(source, max_expansion), _DEEPEST_ARCHIVE)
            except (*DAMAGED_ARCHIVE, ValueError) as error:
                if isinstance(error, MeteraxError):
                    raise
                cause = getattr(error, "strerror", None) or error
                raise MeteraxError(
                    f"{source.name} cannot be opened: {cause}. Check it, or download it again."
                ) from error


def is_workbook(source: Source) -> bool:
    head = source.head(4)
    if head != b"PK\x03\x04":
        return head == b"\xd0\xcf\x11\xe0"
    with source.open() as file, zipfile.ZipFile(file) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def on_disk(path: str) -> list[Source]:
    """The file of that name, or those in the folder, or those that the glob matches."""
    if os.path.exists(path) and not os.path.isdir(path):
        return [Source(path)]
    matches = [path] if os.path.isdir(path) else glob.glob(path, recursive=True)
    if not matches:
        raise MeteraxError(f"There is no file '{path}'. Check the path given to --data.")
    names = [match for match in matches if os.path.isfile(match)]
    for folder in map(Path, filter(os.path.isdir, matches)):
        files = filter(Path.is_file, folder.rglob("*"))
        names += [str(file) for file in files if _is_wanted(file, file.relative_to(folder))]
    return [Source(name, asked_for=False) for name in sorted(names, key=_natural_order)]


def _is_hidden(path: PurePath) -> bool:
    hidden = any(part.startswith((".", "~$", "__MACOSX", "_delta_log")) for part in path.parts)
    return hidden or path.name.endswith(("~", ".bak", ".orig", "_metadata"))


def _is_wanted(file: Path, within: PurePath) -> bool:
    """A folder holds all manner of files, so one of another suffix must be of a known format."""
    if _is_hidden(within) or _DATA_SUFFIX.search(file.name):
        return not _is_hidden(within)
    return os.access(file, os.R_OK) and bool(_KNOWN_OPENING.match(Source(str(file)).head(100)))


def _is_wanted_member(archive: zipfile.ZipFile, name: str) -> bool:
    if _is_hidden(PurePath(name)) or _DATA_SUFFIX.search(name):
        return not _is_hidden(PurePath(name))
    with archive.open(name) as member:
        head = member.read(4000)
    packed = not PurePath(name).suffix and head.startswith((b"PK", *_PACKERS))
    table = len(_DATED_ROW.findall(head.replace(b"\0", b""))) > 2 and b"<html" not in head
    return bool(packed or table or _KNOWN_OPENING.match(head) or b"naesb.org/espi" in head)


def _natural_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


class _Budget:
    """How much one file on disk may unpack to, nested archives included."""

    def __init__(self, source: Source, max_expansion: float) -> None:
        self.name, self.packed, self.max_expansion = source.name, source.size, max_expansion
        self.unpacked = 0

    def spend(self, size: int, share_read: float = 1.0) -> None:
        self.unpacked += size
        if self.unpacked > max(_ALWAYS_UNPACKED, self.max_expansion * self.packed * share_read):
            raise MeteraxError(
                f"{self.name} unpacks to more than {self.max_expansion:g} times its size, as a "
                "zip bomb does. If you trust it, raise --max_expansion."
            )


def _unpack(source: Source, budget: _Budget, depth: int) -> Iterator[Source]:
    head = source.head(6)
    packer = next((packer for magic, packer in _PACKERS.items() if head.startswith(magic)), None)
    if packer is None and not head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield source
        return
    if depth == 0:
        raise MeteraxError(f"{source.name} is an archive within archives. Unpack it first.")
    with source.open() as file:
        if packer is not None:
            content = io.BytesIO()
            with packer(file) as stream:
                while block := stream.read(2**22):
                    outermost = depth == _DEEPEST_ARCHIVE
                    budget.spend(
                        content.write(block), file.tell() / source.size if outermost else 1
                    )
            unpacked = dataclasses.replace(source, content=content.getvalue())
            yield from _unpack(unpacked, budget, depth - 1)
            return
        with zipfile.ZipFile(file) as archive:
            # zipfile never yields more than a member declares, so the declared sizes are safe.
            budget.spend(sum(member.file_size for member in archive.infolist()))
            if is_workbook(source):
                yield source
                return
            members = [name for name in archive.namelist() if _is_wanted_member(archive, name)]
            if not members:
                raise MeteraxError(f"{source.name} holds no meter files, such as .csv or .xml.")
            for name in sorted(members, key=_natural_order):
                with archive.open(name) as member:
                    data = member.read(archive.getinfo(name).file_size)
                yield from _unpack(Source(f"{source.name}/{name}", data, False), budget, depth - 1)
