"""Trains a generator of synthetic readings, and checks how useful and how new its samples are.

  meterax rgan --data=building.csv --out=runs/rgan
  meterax rgan --data=building.csv --method=all --covariates=temperature_c

By default the last 30% of the readings are the test span. Synthetic data is no privacy guarantee.
Without --data it uses simulated households.
"""

import itertools
import sys
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import Split, reading_counts
from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Monitor
from meterax.experiments import cli, data_flags
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.experiment import Experiment
from meterax.experiments.runs.folder import PREDICTIONS
from meterax.experiments.runs.outputs import Frames
from meterax.experiments.runs.report import (
    Chart,
    Column,
    Metrics,
    Report,
    Shown,
    Table,
    learning_curves,
    number,
    score_table,
    seed_means,
    tested,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Trial, with_method
from meterax.synthetic.generator import save_generator
from meterax.synthetic.households import Simulation
from meterax.synthetic.scoring import TESTS, SampleTest, Trivial
from meterax.synthetic.settings import (
    DEFAULT_METHOD,
    METHODS,
    GeneratorSettings,
    generator_settings,
)
from meterax.synthetic.training import FittedGenerator, fit_generator, unusable

_TRAINING_SHARE = 0.7
_EXAMPLE_POINTS, _EXAMPLE_METERS = 500, 2
_CURVES_NOTE = "The generator's loss, and its energy score on held-out windows. Means over seeds."


class Generation(Experiment):
    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = GeneratorSettings, staticmethod(generator_settings)
    save = staticmethod(save_generator)
    test: SampleTest

    def prepare(self) -> Readings:
        values, first = self.values, self.variants[0].settings
        if len({(v.settings.window, v.settings.forecaster_steps) for v in self.variants}) > 1:
            raise MeteraxError("The methods of a run must share --window and --forecaster_steps.")
        size = (2, 30) if values.preset == "quick" else (4, 180)
        readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h"))
        readings, split = _cut(values, data_flags.choose_covariates(values, readings))
        self.not_trained = unusable(readings.between(0, split.test_from), first.window)
        self.test = SampleTest(readings.without(self.not_trained), split, first)
        return readings

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> FittedGenerator:
        return fit_generator(self.test.training, variant.settings, seed=seed, monitor=monitor)

    def score(self, trial: Trial) -> None:
        made, scores, likeness = self.test.run(trial.label, trial.fitted.generator, trial.seed)
        self.board.add_trial(trial, made, scores, **likeness)

    def train(self) -> None:
        super().train()
        if self.values.trivial:
            fitted = SimpleNamespace(generator=Trivial(self.test.training), history=[])
            self.score(Trial("trivial", self.values.seed, fitted, 0, 0))

    def metrics(self) -> dict[str, Any]:
        test, split = self.test, self.test.split.stamps(self.test.readings)
        del split["validation_from"]
        methods = self.board.metrics(lambda scores: {"scores": _by_test(scores).to_dict("index")})
        methods["persistence"] = {"scores": test.baseline_scores("persistence").mean().to_dict()}
        nearest = {name: float(np.median(found)) for name, found in test.distances.items()}
        return {"split": split, "methods": methods, "nearest": nearest}

    def result_tables(self, metrics: Metrics) -> dict[str, Frames]:
        baselines = self.test.baselines.items()
        theirs = (with_method(x, frame) for x, kw in baselines for frame in self.test.frames(kw))
        predictions = itertools.chain(self.board.predictions(self.test), theirs)
        return super().result_tables(metrics) | {PREDICTIONS: predictions}

    def report(self, metrics: Metrics) -> Report:
        means = {label: _by_test(entry.households) for label, entry in self.board.items()}
        means = dict(sorted(means.items(), key=lambda pair: pair[1].mae["TSTR"]))
        persistence = self.test.baseline_scores("persistence").mean()
        tables = [_usefulness(means, persistence), _likeness(metrics, list(means))]
        curves = learning_curves(self.board.histories, _CURVES_NOTE, "step")
        charts = [_examples(self, metrics["model"]), _shapes(self), *curves]
        best, mae = next((label, found.mae) for label, found in means.items())
        standing = self.board.standing(best, lambda scores: scores.mae["TSTR"])
        verdict = f"{standing}. " * (len(means) > 1) + (
            f"A forecaster trained on samples of {best} has an MAE of {mae['TSTR']:.3g} kW on "
            f"real readings. Training on real ones gives {mae['TRTR']:.3g}, and persistence "
            f"{persistence.mae:.3g}. Synthetic data is no privacy guarantee."
        )
        subtitle = f"{self.subject} at {self.step}, {tested(metrics)}"
        return Report("Synthetic readings", subtitle, verdict, tables, charts)


def _cut(values: flags.FlagValues, readings: Readings) -> tuple[Readings, Split]:
    readings, split = run_flags.cut(values, readings, validate=False)
    if values.test_from:
        return readings, split
    counts = reading_counts(readings).cumsum()
    test = max(1, int(np.searchsorted(counts, _TRAINING_SHARE * counts[-1])))
    return readings, split._replace(validation_from=test, test_from=test)


def _by_test(scores: pd.DataFrame) -> pd.DataFrame:
    return scores.groupby("test", sort=False).mean()


def _usefulness(means: Mapping[str, pd.DataFrame], persistence: pd.Series) -> Table:
    def cell(scores: pd.Series) -> Shown:
        return Shown(scores.mae, f" / {number(scores.mape, '{:.1f}')}")

    rows: dict[str, dict[str, object]] = {
        label: {test: cell(found.loc[test]) for test in TESTS}
        | {"ratio": found.mae["TSTR"] / found.mae["TRTR"]}
        for label, found in means.items()
    }
    rows["persistence"] = {test: cell(persistence) for test in ("TRTR", "TSTR")}
    # Samples that are easy to forecast are not therefore good, so only TSTR has a best.
    columns = [Column(test, test, "{:.4g}", 0 if test == "TSTR" else None) for test in TESTS]
    columns.append(Column("ratio", "TSTR ÷ TRTR", ideal=0))
    note = (
        "An LSTM forecasts one step ahead. TSTR is trained on synthetic readings and tested on "
        "real ones, and so on. Means over meters and seeds."
    )
    return score_table("MAE in kW / MAPE in %", rows, columns, note)


def _likeness(metrics: Metrics, labels: list[str]) -> Table:
    means = seed_means(metrics)
    for found, real in itertools.product(means.values(), ("held-out real", "test span")):
        found[real] = found.nearest / max(metrics["nearest"][real], 1e-9)
    columns = [
        Column("level", "level"),
        Column("autocorrelation_error", "ACF error"),
        Column("kruskal_p", "H-test p"),
        Column("whitney_p", "U-test p"),
        Column("held-out real", "÷ held-out"),
        Column("test span", "÷ test span"),
        Column("near_share", "near", "{:.1%}"),
    ]
    note = (
        "Level is the mean load over the real one. A low p (Kruskal-Wallis, Mann-Whitney) says "
        "that the distributions differ. Next is the median distance from a sample to its nearest "
        "training window, divided by that of real windows that were not learned; copies would be "
        "near 0. Near is the share of samples that are closer than 95% of the held-out windows."
    )
    return score_table("Likeness and copying", {x: means[x] for x in labels}, columns, note)


def _examples(run: Generation, label: str) -> Chart:
    chart = Chart(
        f"Samples of {label}", "Real readings, and the synthetic meter that imitates them."
    )
    real, meters = run.test.training, run.test.training.meters[:_EXAMPLE_METERS]
    with chart.draw(len(meters), 2, 0.6 + 2 * len(meters), sharey="row") as panels:
        for row, meter in enumerate(meters):
            first = np.isfinite(real.load[row]).argmax()
            pair = {f"meter {meter}": real, "synthetic": run.test.samples[label]}
            for axes, (title, readings) in zip(panels[2 * row :], pair.items(), strict=False):
                shown = slice(first, first + _EXAMPLE_POINTS)
                times = readings.times[shown].tz_localize(None)
                axes.plot(times, readings.load[row, shown], linewidth=0.9)
                axes.set(title=title, xlabel="local time", ylabel="kW")
    return chart


def _shapes(run: Generation) -> Chart:
    chart = Chart("Autocorrelation, and distance to the training windows", "For the first seed.")
    hours = np.arange(run.test.lags + 1) * (run.test.readings.step / clock.HOUR)
    colors = {"real": "#212529", "held-out real": "#212529", "test span": "#adb5bd"}
    colors |= {label: f"C{number}" for number, label in enumerate(run.board)}
    with chart.draw(columns=2) as (left, right):
        for name, values in run.test.autocorrelations.items():
            left.plot(hours, values, color=colors[name], label=name)
        for name, values in run.test.distances.items():
            right.plot(
                np.sort(values), np.linspace(0, 1, len(values)), color=colors[name], label=name
            )
        left.set(xlabel="lag (hours)", ylabel="autocorrelation of the load")
        right.set(xlabel="RMS distance to the nearest (deviations)", ylabel="share of windows")
        left.legend()
        right.legend()
    return chart


FLAGS, main = Generation.command("rgan")
del FLAGS.validation_days  # Blocks all through the training span validate.
data_flags.define_covariates(FLAGS, "none")
flags.DEFINE_bool("trivial", False, "Also check an AR(1) generator, for comparison.", FLAGS)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
