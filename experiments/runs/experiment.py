"""Runs the commands that fill a run folder. `Experiment.run` is the whole course of one."""

import dataclasses
import itertools
import time
from collections.abc import Collection, Mapping
from types import TracebackType
from typing import Any, ClassVar

from absl import flags
from rich import progress
from rich.console import Console

from meterax.common import processes
from meterax.common.data.readings import Readings
from meterax.common.errors import name_some
from meterax.common.readers.options import counted
from meterax.common.training.loop import CheckedMonitor, Monitor
from meterax.experiments import cli
from meterax.experiments.runs import machines, run_flags
from meterax.experiments.runs.folder import PREDICTIONS, RunFolder, in_run_folder
from meterax.experiments.runs.outputs import Frames, write_table
from meterax.experiments.runs.report import (
    Metrics,
    Report,
    budget,
    latex,
    print_table,
    render,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Scoreboard, TestSpan, Trial


class Experiment:
    """Runs a command, which adds its own settings, preparation, fit, scores and report.

    Attributes:
        methods: the names that `--method` takes. The `default_method` is one of them.
        settings: a dataclass whose fields become flags.
        presets: `presets(method, preset, **changes)` makes such settings.
        idle: `idle(method, settings)`, as in `run_flags.variants`.
        save: `save(model, folder, overwrite=)`.
        test: what the methods are scored on; `prepare` sets it.
        not_trained: the reason for each meter that the methods do not learn from.
    """

    methods: ClassVar[Collection[str]]
    default_method: ClassVar[str]
    settings: ClassVar[type]
    presets: ClassVar[staticmethod]
    idle: ClassVar[staticmethod] = staticmethod(lambda method, settings: {})
    save: ClassVar[staticmethod]
    test: TestSpan

    def __init__(self, values: flags.FlagValues, folder: RunFolder) -> None:
        self.values, self.folder, self.board = values, folder, Scoreboard()
        self.not_trained: dict[str, str] = {}
        self.variants = self.choose_variants()
        if not processes.is_leader():
            folder.check_own_share()

    def run(self) -> None:
        self.folder.start(self.prepare())
        announce_left_out("Not trained on", self.not_trained)
        announce_left_out("Not scored", self.not_scored)
        self.train()
        self.conclude(self.setup() | self.metrics() | {"not_scored": self.not_scored})

    @property
    def not_scored(self) -> dict[str, str]:
        return self.test.not_scored

    def choose_variants(self) -> list[Variant]:
        return run_flags.variants(
            self.values, self.methods, self.settings, self.resolve, self.every(), self.idle
        )

    def every(self) -> Collection[str]:
        """Lists the methods that `--method=all` stands for."""
        return self.methods

    def resolve(self, method: str, preset: str, **changes: Any) -> Any:
        """Returns a method's settings: the preset's, with the user's `changes`."""
        return self.presets(method, preset, **changes)

    def prepare(self) -> Readings:
        """Reads, splits and checks the data, and returns what a resumed run must find again."""
        raise NotImplementedError

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> tuple:
        """Trains one method. The result is a named tuple that starts with the model."""
        raise NotImplementedError

    def score(self, trial: Trial) -> None:
        """Enters it on the `board`."""
        raise NotImplementedError

    def metrics(self) -> dict[str, Any]:
        """Returns the command's part of metrics.json. Every process of a run calls it."""
        raise NotImplementedError

    def report(self, metrics: Metrics) -> Report:
        raise NotImplementedError

    def train(self) -> None:
        """Trains every method with every seed, each with checkpoints, and saves the first."""
        seeds = range(self.values.seed, self.values.seed + self.values.seeds)
        for (number, variant), seed in itertools.product(enumerate(self.variants), seeds):
            checkpoint = self.folder.checkpoint(f"method{number}-seed{seed}")
            with ProgressBar(variant.label + f", seed {seed}" * (len(seeds) > 1)) as bar:
                fitted = self.fit(variant, seed, CheckedMonitor(checkpoint, bar))
            if (number, seed) == (0, seeds[0]):
                self.folder.save_model(self.save, fitted[0])
            left_out = getattr(fitted, "left_out", {})
            more = {meter: why for meter, why in left_out.items() if meter not in self.not_trained}
            announce_left_out("Not trained on", more)
            self.not_trained |= more
            self.score(Trial(variant.label, seed, fitted, bar.seconds, bar.steps_per_second))

    def setup(self) -> dict[str, Any]:
        settings = {v.label: v.described() for v in self.variants if v.settings}
        return {
            "model": self.variants[0].label,
            "settings": settings,
            "not_trained": self.not_trained,
        }

    def result_tables(self, metrics: Metrics) -> dict[str, Frames]:
        """Returns the tables of the run folder by their files' names."""
        board, test, curves = self.board, self.test, self.board.curves()
        return {
            PREDICTIONS: board.predictions(test),
            "households.csv": board.households(test),
            "scores.csv": board.scores_by_seed(test),
        } | ({"curves.csv": curves} if len(curves) else {})

    def conclude(self, metrics: dict[str, Any]) -> None:
        """Writes the results, completes the run folder, and prints the main tables."""
        if not processes.is_leader():
            if (frames := self.result_tables(metrics).get(PREDICTIONS)) is not None:
                self.folder.keep_own_share(frames)
            processes.gather(None)
            return
        processes.gather(None)  # The run is not complete before the others have written theirs.
        folder, report = self.folder, self.report(metrics)
        if folder.facts["flags"].get("preset") == "quick":
            caveat = " This is a brief trial: leave out --preset=quick to judge the methods."
            report = report._replace(verdict=report.verdict + caveat)
        for name, frames in self.result_tables(metrics).items():
            write_table(frames, folder.result(name))
        for name, table in {"table.tex": report.tables[0], **report.exports}.items():
            folder.write_text(name, latex(table))
        folder.write_text("report.html", render(report, _facts(folder, metrics)))
        folder.finish(metrics)
        print(report.subtitle)
        for table in report.tables:
            print_table(table)
        print(report.verdict)
        model, page = folder.path / "model", folder.path / "report.html"
        cli.say(f"Saved {metrics['model']} as {model}. See {page}.")

    @property
    def subject(self) -> str:
        data = self.folder.facts["data"]
        return counted(data["meters"], "simulated household" if data["simulated"] else "meter")

    @property
    def step(self) -> str:
        return self.folder.facts["data"]["step"]

    @classmethod
    def command(cls, name: str) -> tuple[flags.FlagValues, cli.Main]:
        """Gives flags that every training has, to which a script adds its own, and its `main`."""
        values = run_flags.define(name, cls.methods, cls.default_method)
        cli.define_fields(values, dataclasses.fields(cls.settings), cli.SETTINGS, defaults=False)
        main = in_run_folder(
            lambda values, folder: cls.chosen_by(values)(values, folder).run(), name
        )
        main.__module__ = cls.__module__  # Its docstring is the help.
        return values, main

    @classmethod
    def chosen_by(cls, values: flags.FlagValues) -> type["Experiment"]:
        """Picks the experiment, for a command whose flags choose between several."""
        return cls


class FederatedExperiment(Experiment):
    """Runs methods whose settings are `RecipeSettings`, and whose results have a `guarantee`."""

    def __init__(self, values: flags.FlagValues, folder: RunFolder) -> None:
        # The run records the answer, because its flags.txt and --resume always give a --seed.
        if values.secret_seed is None:
            values["secret_seed"].value = not values["seed"].present
        super().__init__(values, folder)
        if self.private:
            machines.keep_no_more()

    @property
    def private(self) -> bool:
        """Says whether any method is private. No home's readings may then move a split."""
        return any(variant.settings.private for variant in self.variants)

    def resolve(self, method: str, preset: str, **changes: Any) -> Any:
        drawn = {"fault_seed": self.values.seed} if changes.get("faulty") else {}
        return super().resolve(method, preset, **drawn | changes)

    def training_seed(self, variant: Variant, seed: int) -> int | None:
        """Returns None where the noise must be secret."""
        return None if variant.settings.private and self.values.secret_seed else seed

    def setup(self) -> dict[str, Any]:
        guarantee = self.board.fitted[self.variants[0].label].guarantee
        return super().setup() | {"privacy": guarantee and guarantee._asdict()}

    def conclude(self, metrics: dict[str, Any]) -> None:
        super().conclude(metrics)
        if metrics["privacy"] and not self.values.secret_seed:
            cli.say(
                "This is a study: whoever knows --seed can undo its noise, so the model records no "
                "ε. For a guarantee, give --secret_seed."
            )

    @classmethod
    def command(cls, name: str) -> tuple[flags.FlagValues, cli.Main]:
        values, main = super().command(name)
        meaning = (
            "Under --epsilon, draw the noise from a seed that nobody knows. It is on unless --seed "
            "is given, which makes the run a study with no guarantee."
        )
        flags.DEFINE_bool("secret_seed", None, meaning, values)
        return values, main


class ProgressBar:
    """Shows a bar in a terminal, or a first and a last line in a log, and times the steps."""

    def __init__(self, label: str) -> None:
        self._label, self._console = label, Console(stderr=True, markup=False, emoji=False)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(),
            console=self._console,
            transient=True,
            disable=not self._console.is_terminal,
        )
        self._task = self._bar.add_task(label, total=None)
        self._marks: list[tuple[int, float]] = []
        self.seconds = 0.0

    def __enter__(self) -> "ProgressBar":
        self._started = time.perf_counter()
        if self._console.is_terminal:
            self._bar.start()
        else:
            self._console.print(f"{self._label}: training")
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._console.is_terminal:
            self._bar.stop()
        self.seconds = time.perf_counter() - self._started
        if kind is None:
            self._console.print(f"{self._label}: trained in {self.seconds:.0f} s", highlight=False)

    def __call__(self, done: int, total: int) -> None:
        self._marks.append((done, time.perf_counter()))
        self._bar.update(self._task, completed=done, total=total)

    @property
    def steps_per_second(self) -> float:
        """Counts from the first report of progress, which leaves out the first compilation."""
        if len(self._marks) < 2:
            return float("nan")
        (first, start), (last, end) = self._marks[0], self._marks[-1]
        return (last - first) / (end - start)


def announce_left_out(what: str, reasons: Mapping[str, str]) -> None:
    for reason, meters in _by_reason(reasons).items():
        cli.say(f"{what} ({reason}): {name_some(meters)}")


def _facts(run: RunFolder, metrics: Mapping[str, Any]) -> dict[str, str]:
    facts = {"saved model": metrics["model"]}
    if privacy := metrics.get("privacy"):
        facts["its privacy"] = f"{budget(privacy)}, for each household"
        if not privacy["secret_seed"]:
            facts["its privacy"] = f"none: this is a study of {budget(privacy)} with a known seed"
        if "total_epsilon" in privacy:
            facts["with its earlier trainings"] = budget(privacy, "total_")
        facts["not private"] = "this report, the scores and the predictions"
    facts |= {name.replace("_", " "): stamp for name, stamp in metrics.get("split", {}).items()}
    for key in ("not_trained", "not_scored"):
        if named := [f"{why}: {name_some(x, 50)}" for why, x in _by_reason(metrics[key]).items()]:
            facts[key.replace("_", " ")] = "; ".join(named)
    return facts | {
        "data": run.facts["flags"].get("data", "simulated"),
        "checksum": run.facts["data"]["checksum"],
        "device": "{count} × {kind}".format(**run.facts["device"]),
        "versions": ", ".join(map(" ".join, run.facts["versions"].items())),
    }


def _by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for meter, reason in reasons.items():
        groups.setdefault(reason, []).append(meter)
    return groups
