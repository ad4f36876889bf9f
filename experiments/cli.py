"""What every command shares: flag parsing, help, and one message for a user's mistake."""

import contextlib
import io
import os
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from absl import flags

from meterax.experiments.runs import arguments, say

Main = Callable[[flags.FlagValues], None]

# The `module_name` of a flag puts it under one of these headings in the help.
SETTINGS = "Settings of the methods (unless they are given, --preset decides)"
READING = "Reading files (needed only where `meterax describe` is wrong or in doubt)"

_EVERYDAY = (
    "data",
    "model",
    "out",
    "step",
    "to_step",
    "samples",
    "horizon",
    "weather",
    "method",
    "preset",
)

# The locks of the running command.
_HELD = contextlib.ExitStack()


def run(main: Main, values: flags.FlagValues, argv: Sequence[str] | None = None) -> int:
    """Parses `argv` into `values`, calls `main` with them, and returns the exit status.

    Each command has `FlagValues` of its own, so that one process can import them all.
    """
    from meterax.common.errors import MeteraxError, MeteraxWarning, naming_flags

    given = list(sys.argv[1:] if argv is None else argv)
    try:
        with naming_flags(), _checked_output(), _HELD, warnings.catch_warnings():
            if {"--help", "-h"} & set(given):
                print(help_text(sys.modules[main.__module__].__doc__ or "", values))
                return 0
            arguments.parse(values, given)
            warnings.simplefilter("always", MeteraxWarning)
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            with _plugins(values.plugin if "plugin" in values else None), _cache(values):
                main(values)
    except flags.Error as error:
        say(f"error: {str(error).rstrip('.')}. --help lists the flags.")
        return 2
    except MeteraxError as error:
        say(f"error: {error}")
        return 1
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        return 141
    except OSError as error:
        say(f"error: {error.filename or 'Input or output failed'}: {error.strerror or error}.")
        return 1
    except (KeyboardInterrupt, ImportError) as error:
        # A compiled module that is interrupted while it loads reports an ImportError.
        if not any(isinstance(one, KeyboardInterrupt) for one in (error, error.__cause__)):
            raise
        say("Interrupted." + " --resume continues the run." * ("resume" in values))
        return 130
    return 0


class _Output(io.FileIO):
    """Standard output. After one failure it takes no more, so that the failure is told once."""

    failed = False

    def write(self, data: Any, /) -> int:
        from meterax.common.errors import MeteraxError

        if self.failed:
            return len(data)
        try:
            return super().write(data)
        except OSError as error:
            self.failed = True
            if isinstance(error, BrokenPipeError):
                raise
            raise MeteraxError(
                f"Cannot write to standard output: {error.strerror}. What it got is incomplete. "
                "Free some space, or write elsewhere."
            ) from None


@contextlib.contextmanager
def _checked_output() -> Iterator[None]:
    """Reports a failed write to standard output, which Python's own stream can overlook."""
    usual = sys.__stdout__
    if usual is None or usual is not sys.stdout or (os.name == "nt" and usual.isatty()):
        yield
        return
    usual.flush()
    raw = io.BufferedWriter(_Output(usual.fileno(), "w", closefd=False))
    stream = io.TextIOWrapper(raw, usual.encoding, "backslashreplace", line_buffering=True)
    with stream, contextlib.redirect_stdout(stream):
        yield


def new_flags() -> flags.FlagValues:
    """Starts a command's own flags with `--plugin`, which all commands have."""
    meaning = "Python files or modules that register your networks, algorithms and aggregators."
    flags.DEFINE_list("plugin", None, meaning, values := flags.FlagValues())
    return values


def _plugins(names: Sequence[str] | None) -> contextlib.AbstractContextManager[None]:
    if not names:
        return contextlib.nullcontext()
    from meterax.experiments.runs.plugins import loaded

    return loaded(names)


def _cache(values: flags.FlagValues) -> contextlib.AbstractContextManager[None]:
    """Keeps compiled programs, unless several processes must compile in step."""
    if getattr(values, "coordinator", None) or "jax" not in sys.modules:
        return contextlib.nullcontext()
    from meterax.experiments.runs import machines

    return machines.kept()


def define_output_file(values: flags.FlagValues, meaning: str) -> None:
    flags.DEFINE_string("out", None, f"{meaning} (.csv or .parquet).", flag_values=values)
    flags.DEFINE_bool("overwrite", False, "Replace an earlier result at --out.", flag_values=values)


def define_model(values: flags.FlagValues) -> None:
    flags.DEFINE_string("model", None, "A saved model, or the run folder with it.", values)


def define_keep_energy(values: flags.FlagValues) -> None:
    meaning = "Keep each coarse interval's energy. --nokeep_energy lets a model remove noise."
    flags.DEFINE_bool("keep_energy", True, meaning, values)


def model_folder(values: flags.FlagValues, made_by: str) -> str:
    from meterax.common.errors import MeteraxError

    if not values.model:
        raise MeteraxError(
            f"There is no model. Give --model=FOLDER, as `meterax {made_by}` saves it."
        )
    return values.model


def write_output(frames: Iterable[Any], out: Path | None, what: str) -> None:
    """Writes to the file, or else to standard output as CSV, in UTF-8 in every locale."""
    from meterax.experiments.runs.tables import csv_text, write_table

    if out is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        for number, frame in enumerate(frames):
            print(csv_text(frame, header=not number), end="")
    else:
        write_table(frames, out)
        say(f"Wrote {what} to {out}.")


def output_file(
    values: flags.FlagValues,
    measured: bool = False,
    flag: str = "out",
    suffixes: Sequence[str] = (".csv", ".parquet"),
) -> Path | None:
    """Checks `--out` before any work is done, and locks it until the command ends.

    Unless it is to hold `measured` readings, a folder in `--data` will be read without it.
    """
    from meterax.common.errors import MeteraxError
    from meterax.common.store.atomic import locked
    from meterax.experiments.runs import guards

    if (given := values[flag].value) is None:
        return None
    path = Path(given).expanduser()
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise MeteraxError(f"--{flag}={given} must name a {' or '.join(suffixes)} file.")
    _HELD.enter_context(locked(path.absolute().with_name(f".{path.name}.lock"), path))
    guards.spare_inputs(values, [path])
    if path.exists() and not values.overwrite:
        raise MeteraxError(f"{path} exists. Give another --{flag}, or --overwrite to replace it.")
    _HELD.enter_context(guards.writing(path))
    if not measured:
        _HELD.push(lambda kind, *_: None if kind else guards.mark_if_among_inputs(values, path))
    return path


def help_text(summary: str, values: flags.FlagValues) -> str:
    everyday = "Everyday flags"
    usual = "More flags (--flagfile=FILE reads them from a file, and --noNAME turns a switch off)"
    sections: dict[str, list[str]] = {everyday: [], usual: [], SETTINGS: [], READING: []}
    for name in dict.fromkeys([*filter(values.__contains__, _EVERYDAY), *values]):
        flag = values[name]
        group = everyday if name in _EVERYDAY else values.find_module_defining_flag(name)
        default = "" if flag.default in (None, [], False) else f" Default: {flag.default_unparsed}."
        meaning = textwrap.indent(textwrap.fill(f"{flag.help}{default}", 90), " " * 6)
        sections.get(str(group), sections[usual]).append(f"  --{name}\n{meaning}")
    shown = ("\n".join([f"{heading}:", *lines]) for heading, lines in sections.items() if lines)
    return "\n\n".join([summary.strip(), *shown])
