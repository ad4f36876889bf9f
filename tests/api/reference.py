"""python tests/api/reference.py writes docs/reference/ from the docstrings and the flags."""

import dataclasses
import importlib
import inspect
import runpy
from pathlib import Path

from meterax.experiments import cli
from meterax.experiments.main import COMMANDS

HERE = Path(__file__).resolve().parent
FOLDER = HERE.parents[1] / "docs/reference"
SURFACE = runpy.run_path(str(HERE / "surface.py"))


def block(text):
    return f"```text\n{text}\n```\n"


def own_docstring(value):
    """Not one that Python has made up or inherited, which differs between its versions."""
    text = inspect.cleandoc(getattr(value, "__doc__", None) or "")
    made_up = text.startswith((f"{getattr(value, '__name__', '')}(", "Alias for field"))
    return "" if made_up else text


def entry(name, value):
    if name.endswith("Settings"):
        lines = [f"{x.name}: {x.metadata.get('help', '')}" for x in dataclasses.fields(value)]
    else:
        lines = [f"{name}{promise}" for promise in SURFACE["promises"](name, value)]
    text = "\n\n".join(filter(None, [own_docstring(value), "\n".join(lines)]))
    return f"## `{name}`\n\n{block(text)}"


def pages():
    packages = {}
    for package, name, value in SURFACE["exports"]():
        packages.setdefault(package, [f"# `meterax.{package}`\n"]).append(entry(name, value))
    found = {f"{package}.md": "\n".join(parts) for package, parts in packages.items()}
    for command in COMMANDS:
        script = importlib.import_module(f"meterax.experiments.{command}")
        text = cli.help_text(script.__doc__, script.FLAGS)
        own, reads, _ = (
            text.partition(f"\n\n{cli.READING}") if command != "describe" else (text, "", "")
        )
        more = "\nIt also takes the flags of [`describe`](meterax-describe.md).\n" * bool(reads)
        found[f"meterax-{command}.md"] = f"# `meterax {command}`\n\n{block(own)}{more}"
    links = [f"- [`meterax {name}`](meterax-{name}.md): {job}" for name, job in COMMANDS.items()]
    links += [f"- [`meterax.{name}`]({name}.md)" for name in packages]
    about = "Every flag and public name. `python tests/api/reference.py` writes these pages."
    return found | {"README.md": "\n".join(["# Reference\n", about, "", *links, ""])}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for file, text in pages().items():
        (FOLDER / file).write_text(text, encoding="utf-8")
