"""Methods side by side: what each made of the test span, and its scores for each seed."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from meterax.common.evaluation import compare_pairs
from meterax.common.training.loop import METRIC, Record

_RECORDED = ["step", "loss", "updates", "validation", "bytes_down", "bytes_up"]
_CURVE_COLUMNS = ["method", "seed", "round", "training_loss", "validation_loss", *_RECORDED[-2:]]
_SIGNIFICANT = 0.05

# Picks each household's error from a table of scores.
Errors = Callable[[pd.DataFrame], pd.Series]


class Trial(NamedTuple):
    """One method trained with one seed. The model is the first field of `fitted`."""

    label: str
    seed: int
    fitted: Any
    seconds: float
    steps_per_second: float


class TestSpan(Protocol):
    """What methods are scored on, such as a `Backtest`."""

    not_scored: dict[str, str]

    def frames(self, output: Any, /) -> Iterator[pd.DataFrame]:
        """Returns a method's rows of predictions.parquet."""

    def rows(self, scores: pd.DataFrame, /) -> pd.DataFrame:
        """Returns its rows of households.csv."""


@dataclasses.dataclass
class Entry:
    """One method: the `output` and what was `fitted` for its first seed, and the rest for each."""

    output: Any
    fitted: Any
    is_baseline: bool
    scores: list[pd.DataFrame] = dataclasses.field(default_factory=list)
    facts: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    histories: list[list[Record]] = dataclasses.field(default_factory=list)
    seeds: list[int | None] = dataclasses.field(default_factory=list)

    @property
    def households(self) -> pd.DataFrame:
        """Returns each household's scores, averaged over the seeds."""
        return sum(self.scores[1:], self.scores[0]) / len(self.scores)

    def metrics(self, summary: Callable[[pd.DataFrame], dict[str, Any]]) -> dict[str, Any]:
        """Gives its part of metrics.json: the `summary` of its scores, and that of each seed's."""
        if not self.facts and len(self.scores) == 1:
            return summary(self.households)
        seeds = zip(self.facts or [{} for _ in self.scores], self.scores, strict=True)
        return summary(self.households) | {"seeds": [f | summary(s) for f, s in seeds]}


class Standing(NamedTuple):
    """Says whether the `leader` is really best. As text, it is the start of a verdict.

    Attributes:
        leader: the method with the lowest error.
        tied: for each method that it does not beat for sure, the reason.
        tested: whether there were enough households or seeds to find that out.
    """

    leader: str
    tied: dict[str, str]
    tested: bool

    def __str__(self) -> str:
        if self.tied:
            named = [f"{label} ({why})" for label, why in self.tied.items()]
            *others, last = named if len(named) < 4 else [*named[:2], f"{len(named) - 2} more"]
            return f"{self.leader} ties with {', '.join(others)}{' and ' * bool(others)}{last}"
        untested = "leads, with too few households and seeds for a test"
        return f"{self.leader} {'is best' if self.tested else untested}"


class Scoreboard(dict[str, Entry]):
    def add(
        self,
        label: str,
        output: object,
        scores: pd.DataFrame,
        is_baseline: bool = False,
        seed: int | None = None,
    ) -> None:
        """Enters something that has not been trained here, or another seed of it."""
        entry = self.setdefault(label, Entry(output, None, is_baseline))
        entry.scores.append(scores)
        entry.seeds.append(seed)

    def add_trial(
        self, trial: Trial, output: object, scores: pd.DataFrame, **facts: object
    ) -> None:
        entry = self.setdefault(trial.label, Entry(output, trial.fitted, False))
        history = trial.fitted.history
        checks = [[x["step"], x["validation"]] for x in history if "validation" in x]
        entry.scores.append(scores)
        entry.seeds.append(trial.seed)
        entry.facts.append(
            {"seed": trial.seed, "seconds": trial.seconds, "validation": checks, **facts}
        )
        entry.histories.append(history)

    @property
    def labels(self) -> list[str]:
        """Lists the methods, with the baselines last."""
        return sorted(self, key=lambda label: self[label].is_baseline)

    @property
    def fitted(self) -> dict[str, Any]:
        return {label: entry.fitted for label, entry in self.items() if entry.fitted}

    @property
    def histories(self) -> dict[str, list[list[Record]]]:
        """Returns the histories that have a curve to show. A private method reports no loss."""
        trained = (label for label in self.fitted if not self[label].facts[0].get("privacy"))
        return {label: self[label].histories for label in trained if self[label].histories[0]}

    def metrics(self, summary: Callable[[pd.DataFrame], dict[str, Any]]) -> dict[str, Any]:
        return {label: self[label].metrics(summary) for label in self.labels}

    def pairs(self, errors: Errors) -> pd.DataFrame:
        """Runs the paired test of every two methods, on errors that are averaged over seeds."""
        return compare_pairs(pd.DataFrame({x: errors(self[x].households) for x in self.labels}))

    def standing(self, leader: str, errors: Errors, pairs: pd.DataFrame | None = None) -> Standing:
        """The leader beats a method if it passes both tests, as far as the run allows them.

        The `pairs` must find it better over the households, and its lead must be larger than the
        range of either method's seeds.
        """
        pairs = self.pairs(errors) if pairs is None else pairs
        unit, tied, tested = errors(self[leader].households), {}, True
        seeds = {x: [(errors(found) / unit).median() for found in self[x].scores] for x in self}
        for pair in pairs[(pairs.method == leader) | (pairs.other == leader)].itertuples():
            other, sign = (pair.other, 1) if pair.method == leader else (pair.method, -1)
            # Even winning in every household is no finding if there are too few of them.
            can_test = len(pairs) * 2.0 ** (1 - pair.households) < _SIGNIFICANT
            repeated = len(seeds[leader]) + len(seeds[other]) > 2
            lead = np.mean(seeds[other]) - np.mean(seeds[leader])
            if can_test and pair.p_holm >= _SIGNIFICANT:
                tied[other] = f"p = {pair.p_holm:.2f}"
            elif can_test and sign * pair.effect > 0:
                tied[other] = "which the paired test prefers"
            elif repeated and lead <= max(np.ptp(seeds[leader]), np.ptp(seeds[other])):
                tied[other] = "within the range of the seeds"
            tested &= can_test or repeated
        return Standing(leader, tied, tested)

    def predictions(self, test: TestSpan) -> Iterator[pd.DataFrame]:
        return (with_method(x, f) for x in self.labels for f in test.frames(self[x].output))

    def households(self, test: TestSpan) -> Iterator[pd.DataFrame]:
        return (with_method(label, test.rows(self[label].households)) for label in self.labels)

    def scores_by_seed(self, test: TestSpan) -> Iterator[pd.DataFrame]:
        """Yields `method, seed` and the columns of `households`. A baseline has no seed."""
        for label in self.labels:
            entry = self[label]
            for seed, scores in zip(entry.seeds, entry.scores, strict=True):
                rows = test.rows(scores)
                rows.insert(0, "seed", pd.array([seed] * len(rows), "Int64"))
                yield with_method(label, rows)

    def curves(self) -> pd.DataFrame:
        """Returns a row for each validation of each training. Bytes are those sent until then.

        Each of the `metrics` that an algorithm reports has a column too.
        """
        parts = [pd.DataFrame(columns=_CURVE_COLUMNS)]
        for label in self.fitted:
            for seed, history in zip(self[label].seeds, self[label].histories, strict=True):
                records = pd.DataFrame(history)
                found = records.reindex(columns=_RECORDED)
                own = {x.removeprefix(METRIC): records[x] for x in records if x.startswith(METRIC)}
                columns = {
                    "method": label,
                    "seed": seed,
                    "round": found.step,
                    "training_loss": found.loss / found.updates,
                    "validation_loss": found.validation,
                    **found[["bytes_down", "bytes_up"]].astype("Int64").cumsum(),
                }
                parts += [pd.DataFrame(columns | own)] if history else []
        return pd.concat(parts[1:] or parts, ignore_index=True)


def with_method(label: str, frame: pd.DataFrame) -> pd.DataFrame:
    frame.insert(0, "method", label)
    return frame
