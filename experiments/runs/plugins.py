"""`--plugin`: runs the user's code, which registers networks, algorithms and aggregators."""

import contextlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator, Sequence
from importlib.machinery import SourceFileLoader
from pathlib import Path

from meterax.common.errors import MeteraxError
from meterax.common.registry import temporary_registrations
from meterax.experiments.runs import machines


@contextlib.contextmanager
def loaded(names: Sequence[str]) -> Iterator[None]:
    """Only what the command line names is run, never what a model or a run folder does."""
    machines.use_every_core()  # Before a plugin can start JAX.
    with temporary_registrations():
        for number, name in enumerate(dict.fromkeys(names)):
            _run(name, f"meterax_plugin_{number}")
        yield


def _run(name: str, alias: str) -> None:
    path = Path(name).expanduser()
    try:
        if path.is_file():
            spec = importlib.util.spec_from_loader(alias, SourceFileLoader(alias, str(path)))
        else:
            is_module = all(map(str.isidentifier, name.split("."))) and path.suffix != ".py"
            spec = importlib.util.find_spec(name) if is_module else None
        if spec is None or spec.loader is None:
            raise MeteraxError(f"--plugin={name} is no file or module. Give a .py file.")
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    except MeteraxError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise MeteraxError(
            f"--plugin={name} failed{where}: {type(error).__name__}: {error}"
        ) from error
