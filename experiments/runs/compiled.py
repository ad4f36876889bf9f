"""The cache of compiled programs, which spares a command's later runs most of their waiting."""

import contextlib
import hashlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

_MOST_BYTES = 2**30


@contextlib.contextmanager
def kept() -> Iterator[None]:
    """In `METERAX_CACHE`, or the user's cache folder; not if that is `off`, or JAX has its own."""
    folder = None if jax.config.values["jax_compilation_cache_dir"] else _folder()
    if folder is None:
        yield
        return
    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    _use(str(folder), 0.0)
    try:
        with warnings.catch_warnings():
            # JAX compiles again what it cannot read or write.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            yield
    finally:
        _use(None, least)
        trim(folder.parent, _MOST_BYTES)


def keep_no_more() -> None:
    """Ends `kept` for a command that turns out to be private, since a program may hold weights."""
    if jax.config.values["jax_compilation_cache_dir"] == str(_folder()):
        _use(None, 0.0)


def trim(root: Path, most_bytes: int) -> None:
    """Removes the programs that were used longest ago. Another run may be doing the same."""
    found = []
    for file in root.glob("compiled-*/*-cache"):
        with contextlib.suppress(OSError):
            status = file.stat()
            found.append((max(status.st_atime, status.st_mtime), status.st_size, file))
    for _, size, file in sorted(found, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            with contextlib.suppress(OSError):
                file.unlink()


def _use(folder: str | None, least_seconds: float) -> None:
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)
    compilation_cache.reset_cache()


def _folder() -> Path | None:
    if (chosen := os.environ.get("METERAX_CACHE", "")) == "off":
        return None
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "meterax")
        folder = Path(chosen or usual).expanduser() / f"compiled-{_processor()}"
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # There is no home folder, or it is read-only.
        return None
    return folder


def _processor() -> str:
    """Machines may share a home folder, and a program runs only on the kind that compiled it."""
    try:
        described = Path("/proc/cpuinfo").read_text(errors="replace")
    except OSError:
        described = ""
    features = sorted(set(re.findall(r"^(?:model name|flags|Features)\s*:.*", described, re.M)))
    kind = repr((platform.machine(), features or platform.node()))
    return hashlib.sha256(kind.encode()).hexdigest()[:12]
