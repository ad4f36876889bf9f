"""Keeps the run folder, and checks that a `--resume` asks for the run that was started.

Work in progress lives in its `unfinished/` folder, and results move up only when all are written.
A run that stops at any moment therefore leaves what it needs to resume, and earlier results whole.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import json
import math
import os
import platform
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
from absl import flags

from meterax.common import MeteraxError, Readings, hardware, processes
from meterax.common.data import clock
from meterax.common.store import migrations, written
from meterax.common.store.atomic import atomic, locked, recover, remove, replace
from meterax.experiments import cli
from meterax.experiments.runs import machines, outputs
from meterax.forecasting.networks.analog import WEIGHTS

FORMAT_VERSION = 1
PREDICTIONS = "predictions.parquet"

_START_AGAIN = "start again with --overwrite in place of --resume"
# A file that is in the way of one of these is found before training; of any other, after it.
_USUAL_RESULTS = (
    *written.RESULTS,
    "totals.parquet",
    "scores.csv",
    "curves.csv",
    "comparisons.csv",
    "table.tex",
    "seeds.tex",
    "pairs.tex",
)
_NOT_PART_OF_THE_RESULT = ("out", "resume", "overwrite", *machines.FLAG_NAMES)
_PACKAGES = ("meterax", "jax", "flax", "optax", "numpy", "pandas")
_WORKINGS = ("checkpoints", "run.json")


class _NothingLeftError(Exception):
    """Ends the command of a finished run, once its readings have proved to be the same."""


class RunFolder:
    """`--out`, checked against `--resume` and `--overwrite`. `opened` makes one, under a lock.

    With `--resume`, flags that are not given are set to what the run was started with. Of several
    processes, only the leader touches the folder.
    """

    def __init__(self, values: flags.FlagValues, command: str) -> None:
        self.path, self._values = Path(values.out).expanduser().absolute(), values
        self._command, self._work = command, self.path / written.WORK
        self._earlier: dict[str, Any] | None = None
        self._complete = False
        if processes.is_leader():
            self._look_inside()
        self._earlier, self._complete = processes.gather((self._earlier, self._complete))[0]
        data_given = values["data"].present
        if self._earlier is not None:
            self._earlier = migrations.run_facts(self._earlier, command, set(values))
            _adopt_flags(values, self._earlier, command)
        self._inputs = processes.gather(_digest_of_inputs(values))
        # If this cannot tell, `start` compares the readings.
        self.finished = False
        if self._earlier and self._complete:
            gone = values.data and "data" not in dict(cli.input_files(values))
            same = all(self._inputs) and self._earlier.get("inputs") == self._inputs
            self.finished = all(processes.gather(bool(same or (gone and not data_given))))
        elif processes.is_leader():
            self._check_the_way()

    @property
    def resumes(self) -> bool:
        return self._earlier is not None

    def _look_inside(self) -> None:
        values = self._values
        recover(self._work)
        recover(self.path / "model")
        if values.resume:
            self._earlier = _read_facts(self._work / "run.json")
            if not (self._earlier or values.overwrite):
                self._earlier = _read_facts(self.path / "metrics.json")
                self._complete = self._earlier is not None
            given = {name for name in values if values[name].present}
            if not self._earlier and given <= set(_NOT_PART_OF_THE_RESULT):
                raise MeteraxError(
                    f"{values.out} holds no run to continue. If one was stopped before it began, "
                    "give all of its flags again."
                )
        # What a run leaves that is killed before it has begun.
        traces = {".lock", *[f".draft.{written.WORK}", written.WORK] * values.resume}
        occupied = any(path.name not in traces for path in self.path.glob("*"))
        if occupied and not (self._earlier or values.overwrite):
            raise MeteraxError(
                f"{values.out} exists. Give another --out, --resume to continue a run in it, "
                "or --overwrite to replace that."
            )

    def _check_the_way(self) -> None:
        names = {*_USUAL_RESULTS, *self._earlier_results(), written.WORK}
        in_place = ["model"] * (self._command == "online")  # A stream goes on where it is saved.
        outputs.spare_inputs(self._values, (self.path / name for name in names), in_place)
        remedy = "Move that away, or give another --out."
        outputs.spare_foreign(self.path, _USUAL_RESULTS, remedy)
        if self._work.is_dir() and not self._work.is_symlink():
            names = {path.name for path in self._work.iterdir() if not _is_scratch(path.name)}
            outputs.spare_foreign(self._work, () if self._earlier else sorted(names), remedy)
        else:
            outputs.spare_foreign(self.path, [written.WORK], remedy)

    def _earlier_results(self) -> set[str]:
        """Names the earlier run's results, without what other commands have put here."""
        entries = written.recorded(self.path)
        names = {Path(name).parts[0] for name, _ in entries}
        try:
            listed = json.loads((self.path / "metrics.json").read_bytes())["files"]
            return names & {*listed, *_USUAL_RESULTS}
        except (OSError, ValueError, KeyError, TypeError):
            return names & set(_USUAL_RESULTS)

    @property
    def weights(self) -> str:
        """Names the packaged forecaster of the time when the run began."""
        return self._earlier["weights"] if self._earlier else WEIGHTS

    def start(self, readings: Readings) -> None:
        """Records what the run is, or checks that a resumed one has the same readings."""
        data = {
            "simulated": not self._values.data,
            "meters": sum(processes.gather(len(readings.meters))),
            "step": clock.format_step(readings.step),
            "checksum": " ".join(processes.gather(readings.checksum())),
        }
        self.begin(data)

    def begin(self, data: Mapping[str, Any]) -> None:
        """Does what `start` does, from facts about the data that include a `checksum`."""
        values = self._values
        names = sorted(set(values) - set(_NOT_PART_OF_THE_RESULT))
        self.facts: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "command": self._command,
            "flags": {x: cli.spelled(values, x) for x in names if values[x].value is not None},
            "weights": self.weights,
            "inputs": self._inputs,
            "data": data,
            "versions": {"python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in _PACKAGES},
            "device": {"kind": jax.devices()[0].device_kind, "count": jax.device_count()},
        }
        if self._earlier is None and processes.is_leader():
            with atomic(self._work) as draft:
                draft.mkdir()
                (draft / "run.json").write_text(json.dumps(self.facts), encoding="utf-8")
                written.record(draft, ((name, written.ANYTHING) for name in _WORKINGS))
        elif self._earlier and self._earlier["data"]["checksum"] != self.facts["data"]["checksum"]:
            raise MeteraxError(
                f"The readings differ from those that {values.out} was started with. "
                "Restore the files and the number of processes, or start again with "
                "--overwrite in place of --resume."
            )
        if self._complete:
            raise _NothingLeftError

    def checkpoint(self, name: str) -> Path:
        return self._work / "checkpoints" / name

    def result(self, name: str) -> Path:
        """Says where to write a result, which `finish` then moves into the run folder."""
        entries = written.recorded(self._work)
        if processes.is_leader() and (name, written.ANYTHING) not in entries:
            outputs.spare_foreign(self._work, [name], "Move that away, and give --resume.")
            written.record(self._work, entries | {(name, written.ANYTHING)})
        return self._work / name

    def save_model(self, save: Callable[..., None], model: Any) -> None:
        if processes.is_leader():
            save(model, self.result("model"), overwrite=True)

    def check_own_share(self) -> None:
        """Refuses if `keep_own_share` would replace what it must not."""
        own, values = self._own_folder, self._values
        if (own / PREDICTIONS).exists() and not (values.overwrite or values.resume):
            raise MeteraxError(f"{own} exists. Give another --out, or --overwrite to replace it.")
        outputs.spare_foreign(own, [PREDICTIONS], "Move that away, or give another --out.")

    def keep_own_share(self, predictions: outputs.Frames) -> None:
        """Writes the predictions of a process that does not lead."""
        own = self._own_folder
        # The name is claimed first, so that a run that is killed meanwhile can resume.
        written.record(own, [(PREDICTIONS, written.ANYTHING)])
        outputs.write_table(predictions, own / PREDICTIONS)
        written.record(own, written.entries_of(own, PREDICTIONS))
        cli.say(f"The predictions of this process's meters are in {own}.")

    @property
    def _own_folder(self) -> Path:
        return self.path / f"process-{jax.process_index()}"  # Machines may share a file system.

    def write_text(self, name: str, text: str) -> None:
        with atomic(self.result(name)) as draft:
            draft.write_text(text, "utf-8", "surrogateescape")

    def finish(self, metrics: Mapping[str, Any]) -> None:
        self.write_text("flags.txt", cli.flagfile(self.facts["flags"]))
        claimed = {Path(name).parts[0] for name, _ in written.recorded(self._work)}
        made = {name for name in claimed - set(_WORKINGS) if (self._work / name).exists()}
        # metrics.json is the first to go and the last to come, so that it vouches for the others.
        names = [*sorted(made - {"metrics.json"}), "metrics.json"]
        facts = {**metrics, **self.facts, "files": names}
        self.write_text("metrics.json", json.dumps(_plain(facts), indent=1))
        outputs.spare_foreign(self.path, names, "Move that away, and give --resume.")
        old, stale = written.recorded(self.path), self._earlier_results() - set(names)
        new = {entry for name in names for entry in written.entries_of(self._work, name)}
        written.record(self.path, old | new)
        with atomic(self.path / "metrics.json") as metrics_draft:
            remove(self.path / "metrics.json")
            for name in stale:
                if not written.foreign(self.path, name):
                    remove(self.path / name)
            for name in names[:-1]:
                replace(self._work / name, self.path / name)
            (self._work / "metrics.json").rename(metrics_draft)
        others = {entry for entry in old if Path(entry[0]).parts[0] not in {*names, *stale}}
        written.record(self.path, others | new)
        for name in (*reversed(_WORKINGS), *filter(_is_scratch, os.listdir(self._work))):
            remove(self._work / name)
        with contextlib.suppress(OSError):  # Somebody has put a file of their own in it.
            self._work.rmdir()


@contextlib.contextmanager
def opened(values: flags.FlagValues, command: str) -> Iterator[RunFolder]:
    """Opens the run folder, which no other run can use until the block ends."""
    path = Path(values.out).expanduser().absolute()
    with contextlib.ExitStack() as held:
        if processes.is_leader():
            if path.exists() and not path.is_dir():
                raise MeteraxError(f"--out={values.out} is a file. Give a folder.")
            held.enter_context(locked(path / ".lock", values.out))
        yield RunFolder(values, command)


def in_run_folder(
    command: Callable[[flags.FlagValues, RunFolder], None], name: str = ""
) -> cli.Main:
    """Makes a `main` of a training command. A `--resume` may find nothing left to do."""
    name = name or Path(inspect.getfile(command)).stem

    @functools.wraps(command)
    def main(values: flags.FlagValues) -> None:
        with machines.joined(values), opened(values, name) as run:
            precision = hardware.products(getattr(values, "precision", None))
            with contextlib.suppress(_NothingLeftError), precision:
                if not run.finished:
                    command(values, run)
                    return
            cli.say(f"The run in {values.out} has finished already.")

    return main


def _digest_of_inputs(values: flags.FlagValues) -> str | None:
    """Hashes the input files' names and bytes, apart from models. A pipe gives None."""
    files = [file for name, file in cli.input_files(values) if name not in ("model", "init")]
    if not all(map(Path.is_file, files)):
        return None
    parts = (os.fsencode(file.name) + written.digest(file).encode() for file in files)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _is_scratch(name: str) -> bool:
    return name == written.RECORD or name.startswith((".draft.", ".old."))


def _plain(value: Any) -> Any:
    """Replaces NaN, which JSON lacks, by None."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _read_facts(path: Path) -> dict[str, Any] | None:
    """Returns the facts in a run.json or a metrics.json; None if there is no such file."""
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


def _adopt_flags(values: flags.FlagValues, facts: dict[str, Any], command: str) -> None:
    """Sets the flags that are not given, and refuses any that would change the result."""
    earlier = facts["flags"]
    if facts["command"] != command:
        other = f"`meterax {facts['command']}`" if facts["command"] else "another command"
        raise MeteraxError(
            f"{values.out} holds a run of {other}. Resume it with that, or give another --out."
        )
    given = [x for x in sorted(values) if values[x].present and x not in _NOT_PART_OF_THE_RESULT]
    for name in earlier.keys() & set(values) - set(given):
        try:
            values[name].parse(earlier[name])
        except flags.Error:
            raise MeteraxError(
                f"The record of --{name} in {values.out} is damaged. Restore it, or {_START_AGAIN}."
            ) from None
    cli.settle_paths(values)
    for name in given:
        value, text = values[name].value, cli.spelled(values, name)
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
