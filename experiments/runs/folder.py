"""The run folder.

Work in progress lives in its `unfinished/` folder, and results move up only when all are written.
A run that stops at any moment therefore leaves what it needs to resume, and earlier results whole.
"""

import functools
import importlib.metadata
import json
import math
import os
import platform
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
from absl import flags

from meterax.common import MeteraxError, Readings, processes
from meterax.common.data import clock
from meterax.common.store.atomic import atomic, remove
from meterax.experiments import cli
from meterax.experiments.runs import machines

FORMAT_VERSION = 1

# metrics.json comes last, so that it vouches for the others.
_RESULTS = (
    "flags.txt",
    "predictions.parquet",
    "households.csv",
    "model",
    "report.html",
    "metrics.json",
)
_NOT_PART_OF_THE_RESULT = ("out", "resume", "overwrite", *machines.FLAG_NAMES)
_PACKAGES = ("meterax", "jax", "flax", "optax", "numpy", "pandas")


class RunFolder:
    """`--out`, checked against `--resume` and `--overwrite`.

    With `--resume`, flags that are not given are set to what the run was started with. Of several
    processes, only the leader touches the folder.
    """

    def __init__(self, values: flags.FlagValues) -> None:
        self.path, self._values = Path(values.out).expanduser().absolute(), values
        self._work = self.path / "unfinished"
        self._earlier: dict[str, Any] | None = None
        self.finished = False
        if processes.is_leader():
            self._look_inside()
        self._earlier, self.finished = processes.gather((self._earlier, self.finished))[0]
        if self._earlier is not None:
            self._adopt(self._earlier["flags"])

    def _look_inside(self) -> None:
        values = self._values
        if self.path.exists() and not self.path.is_dir():
            raise MeteraxError(f"--out={values.out} is a file. Give a folder.")
        if values.resume:
            self._earlier = _read(self._work / "run.json")
            if not (self._earlier or values.overwrite):
                self._earlier = _read(self.path / "metrics.json")
                self.finished = self._earlier is not None
            given = {name for name in values if values[name].present}
            if not self._earlier and given <= set(_NOT_PART_OF_THE_RESULT):
                raise MeteraxError(
                    f"{values.out} holds no run to continue. If one was stopped before it began, "
                    "give all of its flags again."
                )
        if not (self._earlier or values.overwrite) and self._holds_anything(besides=values.resume):
            raise MeteraxError(
                f"{values.out} exists. Give another --out, --resume to continue a run in it, "
                "or --overwrite to replace that."
            )

    def start(self, readings: Readings) -> None:
        """Records what the run is, or checks that a resumed one has the same readings."""
        self.facts: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "flags": self._flags(),
            "data": {
                "simulated": not self._values.data,
                "meters": sum(processes.gather(len(readings.meters))),
                "step": clock.format_step(readings.step),
                "checksum": " ".join(processes.gather(readings.checksum())),
            },
            "versions": {"python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in _PACKAGES},
            "device": {"kind": jax.devices()[0].device_kind, "count": jax.device_count()},
        }
        if self._earlier is None and processes.is_leader():
            with atomic(self._work) as draft:
                draft.mkdir()
                (draft / "run.json").write_text(json.dumps(self.facts), encoding="utf-8")
        elif self._earlier and self._earlier["data"]["checksum"] != self.facts["data"]["checksum"]:
            raise MeteraxError(
                f"The readings differ from those that {self._values.out} was started with. "
                "Restore the files and the number of processes, or start again with "
                "--overwrite in place of --resume."
            )

    def checkpoint(self, name: str) -> Path:
        return self._work / "checkpoints" / name

    def result(self, name: str) -> Path:
        """Where to write a result, which `finish` then moves into the run folder."""
        return self._work / name

    def save_model(self, save: Callable[..., None], model: Any) -> None:
        if processes.is_leader():
            save(model, self.result("model"), overwrite=True)

    def write_text(self, name: str, text: str) -> None:
        with atomic(self.result(name)) as draft:
            draft.write_text(text, encoding="utf-8")

    def finish(self, metrics: Mapping[str, Any]) -> None:
        lines = (f"--{name}={value}\n" for name, value in self.facts["flags"].items())
        self.write_text("flags.txt", "".join(lines))
        self.write_text("metrics.json", json.dumps(_plain({**metrics, **self.facts}), indent=1))
        with atomic(self.path / "metrics.json") as metrics_draft:
            remove(self.path / "metrics.json")
            for name in _RESULTS[:-1]:
                remove(self.path / name)
                if self.result(name).exists():
                    self.result(name).rename(self.path / name)
            self.result("metrics.json").rename(metrics_draft)
        (self._work / "run.json").unlink()
        remove(self._work)

    def _holds_anything(self, besides: bool) -> bool:
        """With `besides`, without what a run leaves that is killed before it has begun."""
        traces = {".draft.unfinished", "unfinished"} if besides else set()
        return any(path.name not in traces for path in self.path.glob("*"))

    def _flags(self) -> dict[str, str]:
        """Every flag that has a value, as text that it would parse."""
        found = {}
        for name in sorted(set(self._values) - set(_NOT_PART_OF_THE_RESULT)):
            value = self._values[name].value
            if name == "data" and value:
                whole = ",".join(value)
                paths = [whole] if os.path.exists(whole) else value
                value = [os.path.abspath(os.path.expanduser(path)) for path in paths]
            if value is not None:
                found[name] = ",".join(value) if isinstance(value, list) else str(value)
        return found

    def _adopt(self, earlier: Mapping[str, str]) -> None:
        for name, text in earlier.items():
            if name in self._values and not self._values[name].present:
                self._values[name].parse(text)
        for name, text in self._flags().items():
            # The files may have moved; `start` compares the readings themselves.
            if name != "data" and self._values[name].present and earlier.get(name) != text:
                was = f"with --{name}={earlier[name]}" if name in earlier else f"without --{name}"
                raise MeteraxError(
                    f"{self._values.out} was started {was}, not --{name}={text}. Leave the flag "
                    "out to resume, or start again with --overwrite in place of --resume."
                )


def in_run_folder(command: Callable[[flags.FlagValues, RunFolder], None]) -> cli.Main:
    """Makes a `main` of a training command. A `--resume` may find nothing left to do."""

    @functools.wraps(command)
    def main(values: flags.FlagValues) -> None:
        with machines.joined(values):
            run = RunFolder(values)
            if run.finished:
                cli.say(f"The run in {values.out} has finished already.")
            else:
                command(values, run)

    return main


def _read(path: Path) -> dict[str, Any] | None:
    if not path.is_file():
        return None
    try:
        facts = json.loads(path.read_text(encoding="utf-8"))
        newer = facts["format_version"] > FORMAT_VERSION and facts["flags"] and facts["data"]
    except (OSError, ValueError, KeyError, TypeError):
        raise MeteraxError(
            f"{path} is damaged. Start again with --overwrite in place of --resume."
        ) from None
    if newer:
        raise MeteraxError(f"{path} was written by a newer meterax. Upgrade to resume it.")
    return facts


def _plain(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
