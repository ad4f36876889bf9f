"""What every command shares: flag parsing, help, and one message for a user's mistake."""

import os
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from absl import flags

Main = Callable[[flags.FlagValues], None]

# The `module_name` of a flag puts it under one of these headings in the help.
SETTINGS = "Settings of the methods (unless they are given, --preset decides)"
READING = "Reading files (needed only where `meterax describe` is wrong or in doubt)"


def run(main: Main, values: flags.FlagValues, argv: Sequence[str] | None = None) -> int:
    """Parses `argv` into `values`, calls `main` with them, and returns the exit status.

    Each command has `FlagValues` of its own, so that one process can import them all.
    """
    arguments = list(sys.argv[1:] if argv is None else argv)
    if {"--help", "-h"} & set(arguments):
        print(_help(sys.modules[main.__module__].__doc__ or "", values))
        return 0

    from meterax.common.errors import MeteraxError, MeteraxWarning

    try:
        values.unparse_flags()
        if stray := values(["meterax", *arguments])[1:]:
            raise flags.Error(f"'{stray[0]}' is not a flag. Write flags as --name=value")
        with warnings.catch_warnings():
            warnings.simplefilter("always", MeteraxWarning)
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")
            main(values)
    except flags.Error as error:
        say(f"error: {str(error).rstrip('.')}. --help lists the flags.")
        return 2
    except MeteraxError as error:
        say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        say("Interrupted." + " --resume continues the run." * ("resume" in values))
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough; keep Python's last flush quiet too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def say(message: str) -> None:
    """Progress and notes go to standard error, so that standard output holds only results."""
    print(message, file=sys.stderr)


def define_output_file(values: flags.FlagValues, meaning: str) -> None:
    flags.DEFINE_string("out", None, f"{meaning} (.csv or .parquet).", flag_values=values)
    flags.DEFINE_bool("overwrite", False, "Replace --out if it exists.", flag_values=values)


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
    """To the file, or else to standard output as CSV."""
    from meterax.experiments.runs.tables import csv_text, write_table

    if out is None:
        for number, frame in enumerate(frames):
            print(csv_text(frame, header=not number), end="")
    else:
        write_table(frames, out)
        say(f"Wrote {what} to {out}.")


def output_file(values: flags.FlagValues) -> Path | None:
    """`--out`, checked before any work is done."""
    from meterax.common.errors import MeteraxError

    if values.out is None:
        return None
    path = Path(values.out).expanduser()
    if path.suffix.lower() not in (".csv", ".parquet") or path.is_dir():
        raise MeteraxError(f"--out={values.out} must name a .csv or .parquet file.")
    if path.exists() and not values.overwrite:
        raise MeteraxError(f"{path} exists. Give another --out, or --overwrite to replace it.")
    return path


def _help(summary: str, values: flags.FlagValues) -> str:
    usual = "Flags (--flagfile=FILE reads them from a file, and --noNAME turns a switch off)"
    sections: dict[str, list[str]] = {usual: [], SETTINGS: [], READING: []}
    for name in values:
        flag, group = values[name], values.find_module_defining_flag(name)
        default = "" if flag.default in (None, [], False) else f" Default: {flag.default_unparsed}."
        meaning = textwrap.indent(textwrap.fill(f"{flag.help}{default}", 90), " " * 6)
        sections.get(str(group), sections[usual]).append(f"  --{name}\n{meaning}")
    shown = ("\n".join([f"{heading}:", *lines]) for heading, lines in sections.items() if lines)
    return "\n\n".join([summary.strip(), *shown])
