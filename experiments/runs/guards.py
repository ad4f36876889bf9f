"""What keeps a command from destroying a file that it reads, or that is somebody else's."""

import contextlib
import fnmatch
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from absl import flags

from meterax.common.errors import MeteraxError, name_some
from meterax.common.store import written
from meterax.common.store.atomic import remove
from meterax.experiments.runs import arguments

_LOG = ".meterax.sha256"


def spare_inputs(
    values: flags.FlagValues, targets: Iterable[Path], besides: Collection[str] = ()
) -> None:
    """Refuses if an input is one of the targets, or lies in one, under whatever name."""
    taken = {_identity(target) for target in targets if target.exists()}
    for name, file in arguments.input_files(values) if taken else ():
        real = file.resolve()
        if name not in besides and any(_identity(x) in taken for x in (file, *real.parents)):
            raise MeteraxError(
                f"--out={values.out} would replace {file}, which --{name} reads. "
                "Give another --out."
            )


def spare_foreign(folder: Path, names: Iterable[str], remedy: str) -> None:
    """Refuses if anything under these names is not as meterax wrote it."""
    if files := [str(file) for name in names for file in written.foreign(folder, name)]:
        raise MeteraxError(
            f"The run would replace {name_some(files, 3)}, which meterax did not write, or which "
            f"has changed since. {remedy}"
        )


def remove_ours(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if not written.foreign(folder, name):
            remove(folder / name)


@contextlib.contextmanager
def writing(file: Path) -> Iterator[None]:
    """Refuses a single result if a file of someone else's has its name, and logs the new one.

    The log is only ever added to, so that commands can write to one folder at the same time.
    """
    log, before = file.with_name(_LOG), _identity(file)
    logged = log.read_text("ascii", "replace").split() if log.is_file() else []
    if before and file.stat().st_size and written.digest(file) not in logged:
        raise MeteraxError(
            f"meterax did not write {file}, or it has changed since, so --overwrite does not "
            "replace it. Move it away, or write elsewhere."
        )
    try:
        yield
    finally:
        if _identity(file) not in (None, before):
            with log.open("a", encoding="ascii") as lines:
                print(written.digest(file), file=lines)


def mark_if_among_inputs(values: flags.FlagValues, out: Path) -> None:
    """Records a result that the same --data would find next time, so that it is passed over."""
    places = [os.path.realpath(os.path.expanduser(x)) for x in getattr(values, "data", None) or ()]
    real = out.resolve()
    if any(
        fnmatch.fnmatch(str(x), place) or str(x) == place
        for place in places
        for x in (real, *real.parents)
    ):
        others = {entry for entry in written.recorded(out.parent) if entry[0] != out.name}
        written.record(out.parent, others | written.entries_of(out.parent, out.name))


def _identity(path: Path) -> tuple[int, int] | None:
    with contextlib.suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None
