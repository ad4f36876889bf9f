"""Writes files and folders whole or not at all, with one writer at a time.

The operating system holds the lock, so it ends with its process.
"""

import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from meterax.common.errors import MeteraxError


@contextlib.contextmanager
def atomic(target: Path) -> Iterator[Path]:
    """Yields a path at which to write a file or a folder, then moves that to `target`."""
    target = Path(os.path.abspath(target))
    draft = target.with_name(f".draft.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        recover(target)
        remove(draft)
        yield draft
        _flush(draft)
        replace(draft, target)
    except OSError as error:
        raise MeteraxError(
            f"Cannot write {target}: {error.strerror or error}. "
            "Free some space, or write elsewhere."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            remove(draft)


def replace(new: Path, target: Path) -> None:
    """Moves a file or a folder to `target`, and only then deletes what was there."""
    old = _aside(target)
    try:
        # A rename cannot replace a folder, so the old one steps aside until the new one is in.
        if target.is_dir() and new.is_dir():
            remove(old)
            target.rename(old)
        new.replace(target)
    finally:
        recover(target)
    remove(old)


def recover(target: Path) -> None:
    """Puts back a folder that had stepped aside when the process that replaced it was killed."""
    if not os.path.lexists(target) and _aside(target).is_dir():
        _aside(target).rename(target)


def _aside(target: Path) -> Path:
    return target.with_name(f".old.{target.name}")


def remove(path: Path) -> None:
    """Deletes a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _flush(path: Path) -> None:
    for file in filter(Path.is_file, (path, *path.rglob("*"))):
        with file.open("rb+") as handle:
            os.fsync(handle.fileno())


@contextlib.contextmanager
def locked(folder: Path, name: object) -> Iterator[None]:
    """Holds the folder, which is made if need be, and taken away again if it then stays empty."""
    made = [path for path in (folder, *folder.parents) if not os.path.lexists(path)]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        handle = _acquire(folder)
    except OSError as error:
        raise MeteraxError(f"Cannot write {name}: {error.strerror}. Write elsewhere.") from error
    if handle is None:
        raise MeteraxError(
            f"Another meterax is writing {name}. Wait until it ends, or give another --out."
        )
    try:
        yield
    finally:
        for path in made:
            with contextlib.suppress(OSError):
                path.rmdir()
        os.close(handle)


if sys.platform == "win32":

    def _acquire(folder: Path) -> int | None:
        try:
            return os.open(folder / ".lock", os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            return None

else:
    import fcntl

    def _acquire(folder: Path) -> int | None:
        handle = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Its last holder may have taken the folder away in the meantime.
            if os.path.samestat(os.fstat(handle), folder.stat()):
                return handle
        except (BlockingIOError, FileNotFoundError):
            pass
        except OSError:  # A file system without locks is no reason to refuse all work.
            return handle
        os.close(handle)
        return None
