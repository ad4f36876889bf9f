"""Finds the files behind paths, folders, globs and archives, and decodes them as text."""

import bz2
import codecs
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

import pyarrow as pa

from meterax.common.errors import MeteraxError
from meterax.common.readers.options import Notes, ReadOptions
from meterax.common.store import written

Paths = str | os.PathLike | Iterable[str | os.PathLike]

ARCHIVE_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_PACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_SIZE_ALWAYS_ALLOWED = 64 * 2**20
_DEEPEST_ARCHIVE = 3
_DATA_SUFFIX = re.compile(
    r"(\.(csv|tsv|tab|txt|dat|xml|xls[xmb]?|ods|parquet|pq|nem12|edi|zip|gz|bz2|xz))+$", re.I
)
_KNOWN_OPENING = re.compile(
    rb'PAR1|(\xef\xbb\xbf)?\s*"?(100\W+NEM12|200,\w{10,11},|HDR\W+ICPCONS|UNA\W{6}|UNB\+)', re.I
)
_DATED_ROW = re.compile(rb"^[^\n{]*?\d[-/.]\d\d?[-/.]\d[^\n]*?[,;\t|][ \"]*-?[\d.]", re.M)

# Columns that, together, only a result has.
_RESULT_COLUMNS = (
    {"time", "kw", "q10", "q90"},
    {"method", "origin", "time", "kw"},
    {"meter", "time", "kw", "sample"},
    {"meter", "time", "channel", "kw", "on"},
)

_BLOCK = 2**22
_LONGEST_LINE = 2**25
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN_PAGES = ("cp1252", "cp850", "mac_roman")
_WESTERN_LETTERS = re.compile("[äöüßéèêàâçëïîôûáíóúñ°€ÄÖÜÉ]")


@dataclasses.dataclass(frozen=True)
class Source:
    """Stands for a file on disk, or for one unpacked into memory.

    It is `asked_for` if the user named it, and not if it was found in a folder or an archive.
    """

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


def find_sources(paths: Paths, max_expansion: float) -> Iterator[Source]:
    """Yields every file once, unpacked, in the order given and then by name."""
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
                yield from _unpack(source, _UnpackingLimit(source, max_expansion), _DEEPEST_ARCHIVE)
            except (*ARCHIVE_ERRORS, ValueError) as error:
                if isinstance(error, MeteraxError):
                    raise
                cause = getattr(error, "strerror", None) or error
                raise MeteraxError(
                    f"{source.name} cannot be opened: {cause}. Check it, or download it again."
                ) from error


def is_parquet(source: Source) -> bool:
    return source.head(4) == b"PAR1"


def is_workbook(source: Source) -> bool:
    head = source.head(4)
    if head != b"PK\x03\x04":
        return head == b"\xd0\xcf\x11\xe0"
    with source.open() as file, zipfile.ZipFile(file) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


def on_disk(path: str) -> list[Source]:
    """Lists the file of that name, or those in the folder, or those that the glob matches."""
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
    """Accepts a file in a folder by its suffix, or else if it starts like a known format."""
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


class _UnpackingLimit:
    """Limits how much one file on disk may unpack to, nested archives included."""

    def __init__(self, source: Source, max_expansion: float) -> None:
        self.name, self.packed, self.max_expansion = source.name, source.size, max_expansion
        self.unpacked = 0

    def spend(self, size: int, share_read: float = 1.0) -> None:
        self.unpacked += size
        if self.unpacked > max(_SIZE_ALWAYS_ALLOWED, self.max_expansion * self.packed * share_read):
            raise MeteraxError(
                f"{self.name} unpacks to more than {self.max_expansion:g} times its size, as a "
                "zip bomb does. If you trust it, raise --max_expansion."
            )


def _unpack(source: Source, budget: _UnpackingLimit, depth: int) -> Iterator[Source]:
    """Yields the file, or the files in it if it is an archive, up to `depth` archives deep."""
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


def is_result(source: Source) -> bool:
    """Tells whether a file that was found, and not named, is a forecast or estimate of ours."""
    if source.asked_for:
        return False
    if source.content is None and written.is_ours(Path(source.name)):
        return True
    columns = _peek_columns(source)
    return any(result <= columns for result in _RESULT_COLUMNS)


def _peek_columns(source: Source) -> set[str]:
    if is_parquet(source):
        import pyarrow.parquet as pq

        try:
            with source.open() as file:
                return set(pq.read_schema(file).names)
        except (pa.ArrowException, OSError):  # The reader will say what is wrong with it.
            return set()
    # A spreadsheet may have saved it again, in its own way.
    line = source.head(1000).decode("utf-8-sig", "replace").partition("\n")[0]
    return {name.strip('"\r') for name in line.replace(";", ",").replace("\t", ",").split(",")}


def text_blocks(source: Source, options: ReadOptions, notes: Notes) -> Iterator[bytes]:
    """Returns the file as UTF-8, in blocks of whole lines that are separated by line feeds."""
    encoding = options.encoding or _find_encoding(source, notes)
    notes.inferred.update(format="text table", encoding=encoding)
    return _decode(source, encoding, notes)


def _find_encoding(source: Source, notes: Notes) -> str:
    """Recognises the Unicode encodings, even in a file that is cut or has a few bad bytes."""
    head = source.head(_BLOCK)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:2000:2], head[1:2000:2]
    if (odd.count(0) > len(odd) / 2) != (even.count(0) > len(even) / 2):
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    with source.open() as file:
        while (head := file.read(_BLOCK)) and head.isascii():
            pass
        head += file.read(1000)
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    broken = text.count("\ufffd")
    if broken == 0 or len(text) - len(text.encode("ascii", "ignore")) > 2 * broken:
        return "utf-8"
    lines = [line for line in head.splitlines() if not line.isascii()]
    return _code_page(b"\n".join(lines[:200]), notes)


def _code_page(sample: bytes, notes: Notes) -> str:
    """Picks a Western code page by its accented letters, and any other by charset_normalizer.

    Its statistics need whole words. From one `ü` among digits, it often makes Baltic or Chinese.
    """
    scores = {
        page: len(_WESTERN_LETTERS.findall(sample.decode(page, "replace")))
        for page in _WESTERN_PAGES
    }
    if not re.search(rb"[\x80-\xff]{4}", sample):
        return max(scores, key=scores.__getitem__)

    import charset_normalizer

    match = charset_normalizer.from_bytes(sample).best()
    guess = match.encoding if match and not match.encoding.startswith("utf") else "cp1252"
    notes.warn(f"the encoding is guessed to be {guess}; give --encoding if names look wrong")
    return guess


def _decode(source: Source, encoding: str, notes: Notes) -> Iterator[bytes]:
    """Decodes block by block, so that a large file is never in memory as a whole."""
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    is_utf8 = codecs.lookup(encoding).name == "utf-8"
    rest = b""
    with source.open() as file:
        while block := file.read(_BLOCK):
            if not (is_utf8 and block.isascii() and not decoder.getstate()[0]):
                try:
                    text = decoder.decode(block)
                except UnicodeError:
                    raise notes.error(f"this is not {encoding}. Give another --encoding.") from None
                if "\ufffd" in text:
                    notes.warn(f"some bytes are not {encoding}; --encoding overrules")
                block = text.replace("\ufeff", "").encode(errors="replace")
            block = rest + block
            # A final \r may be half of a \r\n.
            end = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            rest = block[end:]
            if len(rest) > _LONGEST_LINE:
                raise notes.no_readings("a line is longer than 32 MB, so this is not a table.")
            if end:
                yield _unix_lines(block[:end])
    if rest := rest.rstrip(b"\x1a\0"):
        yield _unix_lines(rest)


def _unix_lines(block: bytes) -> bytes:
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block
