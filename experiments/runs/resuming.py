"""What a run was started with, and whether a `--resume` asks for the same."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from absl import flags

from meterax.common import MeteraxError
from meterax.common.store import migrations
from meterax.experiments import cli
from meterax.experiments.runs import arguments

FORMAT_VERSION = 1

_START_AGAIN = "start again with --overwrite in place of --resume"


def read(path: Path) -> dict[str, Any] | None:
    """The facts in a run.json or a metrics.json; None if there is no such file."""
    if not path.is_file():
        return None
    try:
        facts = json.loads(path.read_text(encoding="utf-8"))
        newer = facts["format_version"] > FORMAT_VERSION
        whole = newer or (
            "max_cells" in facts["flags"]
            and ("seed" in facts["flags"] or facts["command"] == "backtest")
            and all(
                isinstance(x, str) for x in (facts["data"]["checksum"], *facts["flags"].values())
            )
        )
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        whole = False
    if not whole:
        raise MeteraxError(f"{path} is damaged. Restore it, or {_START_AGAIN}.")
    if newer:
        raise MeteraxError(f"{path} was written by a newer meterax. Upgrade to resume it.")
    return facts


def adopt(
    values: flags.FlagValues, facts: dict[str, Any], command: str, free: Collection[str]
) -> None:
    """Sets the flags that are not given, and refuses any, but the `free` ones, that differ."""
    facts = migrations.run_facts(facts, command, set(values))
    earlier = facts["flags"]
    if facts["command"] != command:
        other = f"`meterax {facts['command']}`" if facts["command"] else "another command"
        raise MeteraxError(
            f"{values.out} holds a run of {other}. Resume it with that, or give another --out."
        )
    given = [name for name in sorted(values) if values[name].present and name not in free]
    for name in earlier.keys() & set(values) - set(given):
        try:
            values[name].parse(earlier[name])
        except flags.Error:
            raise MeteraxError(
                f"The record of --{name} in {values.out} is damaged. Restore it, or {_START_AGAIN}."
            ) from None
    arguments.settle_paths(values)
    for name in given:
        value, text = values[name].value, arguments.spelled(values, name)
        unquoted = ",".join(value) if isinstance(value, list) else str(value)
        # The readings are compared, so the files may have moved or need one more flag. Consent to
        # end a guarantee changes no result.
        of_reader = values.find_module_defining_flag(name) == cli.READING and name not in earlier
        exempt = of_reader or name in ("data", "end_guarantee")
        if not exempt and earlier.get(name) not in (text, unquoted):
            was = f"with --{name}={earlier[name]}" if name in earlier else f"without --{name}"
            raise MeteraxError(
                f"{values.out} was started {was}, not --{name}={text}. Leave the flag out to "
                f"resume, or {_START_AGAIN}."
            )
