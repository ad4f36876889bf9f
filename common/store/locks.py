"""One writer at a time. The operating system holds the lock, so it ends with its process."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from meterax.common.errors import MeteraxError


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
