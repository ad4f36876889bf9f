"""Writes files and folders whole or not at all, with one writer at a time.

The operating system holds the lock, so it ends with its process.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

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
def locked(file: Path, name: object) -> Iterator[None]:
    """Holds a lock file. It goes again at the end, with any empty folders that were made for it."""
    made = [path for path in file.parents if not os.path.lexists(path)]
    lock = filelock.FileLock(file, blocking=False)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise MeteraxError(
            f"Another meterax is writing {name}. Wait until it ends, or give another --out."
        ) from None
    except OSError as error:
        raise MeteraxError(f"Cannot write {name}: {error.strerror}. Write elsewhere.") from error
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            file.unlink()  # Before the release, so that nobody else can be holding this file.
            for path in made:
                path.rmdir()
        lock.release()
