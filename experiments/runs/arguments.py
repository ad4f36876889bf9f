"""Flags as text that means the same in any locale and working folder, and the files they name."""

import csv
import glob
import hashlib
import io
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from absl import flags

from meterax.common.store import migrations

# Whichever of these a command has name what it reads.
INPUT_FLAGS = ("data", "weather", "groups", "plugin", "model", "init")


def parse(values: flags.FlagValues, arguments: Sequence[str]) -> None:
    """Parses flags as absl does, but reads flagfiles as UTF-8 in every locale."""
    values.unparse_flags()
    if stray := values(["meterax", *map(_text, _expanded(arguments, ()))])[1:]:
        raise flags.Error(f"'{stray[0]}' is not a flag. Write flags as --name=value")
    settle_paths(values)


def settle_paths(values: flags.FlagValues) -> None:
    """Makes paths fit the file system, and joins those that a list flag cut at a comma."""
    for name in (*INPUT_FLAGS, "out"):
        if name in values and (value := values[name].value):
            many = isinstance(value, list)
            values[name].value = _rejoined([*map(_native, value)]) if many else _native(value)


def spelled(values: flags.FlagValues, name: str) -> str:
    """Returns a flag's value as text that it parses again. Paths are absolute."""
    value = values[name].value
    items = value if isinstance(value, list) else [str(value)]
    if name in INPUT_FLAGS:
        items = [os.fsencode(_absolute(item)).decode("utf-8", "surrogateescape") for item in items]
    if not isinstance(value, list):
        return items[0]
    csv.writer(line := io.StringIO()).writerow(items)
    return line.getvalue().removesuffix("\r\n")


def flagfile(given: Mapping[str, str]) -> str:
    """Writes flags as lines. A value that would not survive that becomes a JSON string."""
    lines = (f"--{name}={text}" for name, text in given.items())
    plain = lambda line: [line] == line.strip().splitlines()  # noqa: E731
    return "".join(f"{line if plain(line) else json.dumps(line)}\n" for line in lines)


def input_files(values: flags.FlagValues) -> Iterator[tuple[str, Path]]:
    """Yields each file that the command may read, after the name of its flag."""
    from meterax.common.readers.files import sources

    for name in INPUT_FLAGS:
        value = values[name].value if name in values else None
        for path in filter(_is_there, [value] if isinstance(value, str) else value or ()):
            whole = Path(path).expanduser()
            if name in ("model", "init"):
                whole = whole / "model" if (whole / "model").is_dir() else whole
                yield from ((name, file) for file in sorted(whole.rglob("*")) if file.is_file())
            else:
                found = sources.on_disk(str(whole))
                yield from ((name, Path(one.name)) for one in found if not sources.is_result(one))


def digest_of_inputs(values: flags.FlagValues) -> str | None:
    """Hashes the input files' names and bytes, apart from models. A pipe gives None."""
    from meterax.common.store import written

    files = [file for name, file in input_files(values) if name not in ("model", "init")]
    if not all(map(Path.is_file, files)):
        return None
    parts = (os.fsencode(file.name) + written.digest(file).encode() for file in files)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _expanded(arguments: Sequence[str], within: tuple[str, ...]) -> Iterator[str]:
    rest = iter(arguments)
    for argument in rest:
        name, equals, path = argument.partition("=")
        if name not in ("--flagfile", "-flagfile"):
            yield argument
            continue
        path = path if equals else next(rest, "")
        if not path or (path := os.path.realpath(os.path.expanduser(_native(path)))) in within:
            continue
        try:
            text = Path(path).read_text("utf-8-sig", "surrogateescape")
            lines = (line.strip() for line in text.split("\n"))
            found = [x for x in lines if x and not x.startswith(("#", "//"))]
            found = [json.loads(x) if x.startswith('"--') else x for x in found]
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise flags.Error(f"Cannot read the flagfile {path}: {cause}") from None
        yield from _expanded(migrations.flagfile_lines(found), (*within, path))


def _text(argument: str) -> str:
    """Decodes the bytes that Python hands over undecoded in an ASCII locale."""
    return argument.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape")


def _native(path: str) -> str:
    as_utf8 = os.fsdecode(path.encode("utf-8", "surrogateescape"))
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        return as_utf8
    return as_utf8 if as_utf8 != path and _is_there(as_utf8) else path


def _is_there(path: str) -> bool:
    path = os.path.expanduser(path)
    return os.path.exists(path) or any(glob.iglob(path, recursive=True))


def _rejoined(pieces: list[str]) -> list[str]:
    """Joins the longest run of pieces that names something into one path."""
    paths, first = [], 0
    while first < len(pieces):
        stops = range(min(first + 8, len(pieces)), first + 1, -1)
        runs = ((mark.join(pieces[first:stop]), stop) for stop in stops for mark in (",", ", "))
        path, first = next((run for run in runs if _is_there(run[0])), (pieces[first], first + 1))
        paths.append(path)
    return paths


def _absolute(path: str) -> str:
    """Makes a path absolute. What names no file, such as `--init=random`, stays as it is."""
    path = os.path.expanduser(path)
    if os.path.exists(path):
        return os.path.abspath(path)
    if not _is_there(path):
        return path
    return os.path.normpath(os.path.join(glob.escape(os.getcwd()), path))
