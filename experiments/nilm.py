"""Trains disaggregation of the mains into appliances, and tests it on other homes.

  meterax nilm --data=homes.csv --train_meters=a,b --test_meters=c --out=runs/nilm

The files hold the mains and a column for each appliance. By default the last home is the test home.
A home that is on both sides is split in time. Without --data it uses simulated households.
"""

import dataclasses
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common.data.readings import Readings
from meterax.common.data.splits import split_in_time
from meterax.common.errors import MeteraxError, name_some
from meterax.common.training.loop import Monitor
from meterax.experiments import cli
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.experiment import FederatedExperiment
from meterax.experiments.runs.report import (
    Chart,
    Column,
    Metrics,
    Report,
    label_panels,
    learning_curves,
    score_table,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Standing, Trial
from meterax.nilm.disaggregator import save_disaggregator
from meterax.nilm.labels import appliance_names
from meterax.nilm.scoring import SAE_READINGS, DisaggregationTest, Estimated
from meterax.nilm.settings import (
    DEFAULT_METHOD,
    METHODS,
    DisaggregatorSettings,
    disaggregator_settings,
    idle_settings,
)
from meterax.nilm.training import FittedDisaggregator, fit_disaggregator
from meterax.synthetic.households import Simulation

BASELINE = "always_off"

_TABLES = {
    "mae_w": ("MAE in W", "{:.1f}", 0, "Means over test homes and seeds."),
    "sae_w": ("SAE in W", "{:.1f}", 0, f"The error of the mean over {SAE_READINGS:,} readings."),
    "f1": ("F1 of being on", "{:.2f}", 1, "A dash: the appliance neither ran nor was said to."),
}

_SHOWN = pd.Timedelta(hours=3)


class Disaggregation(FederatedExperiment):
    """All methods are scored with the on-thresholds of the first, which its training homes set."""

    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = DisaggregatorSettings, staticmethod(disaggregator_settings)
    idle = staticmethod(idle_settings)
    save = staticmethod(save_disaggregator)
    test: DisaggregationTest

    def prepare(self) -> Readings:
        size = (4, 5) if self.values.preset == "quick" else (10, 30)
        readings = run_flags.load_or_simulate(
            self.values, Simulation(*size, step="1min", appliances=True)
        )
        self.training, testing = _split(self.values, readings, self.private)
        self.test = DisaggregationTest(
            testing, appliance_names(self.training, self.values.appliances, self.private)
        )
        return readings

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> FittedDisaggregator:
        return fit_disaggregator(
            self.training,
            variant.settings,
            appliances=self.test.appliances,
            validation_days=self.values.validation_days,
            seed=self.training_seed(variant, seed),
            monitor=monitor,
        )

    def score(self, trial: Trial) -> None:
        model = trial.fitted.disaggregator
        made = Estimated(model, list(model.chunks(self.test.readings)))
        if not self.board:
            self.thresholds, off = model.levels.on, made.always_off()
            self.board.add(BASELINE, off, self.test.score(off, self.thresholds), is_baseline=True)
        self.board.add_trial(trial, made, self.test.score(made, self.thresholds))

    def metrics(self) -> dict[str, Any]:
        homes = self.test.readings
        first, last = np.flatnonzero(np.isfinite(homes.load).any(0))[[0, -1]]
        methods = self.board.metrics(
            lambda scores: {"scores": _by_appliance(scores).to_dict("index")}
        )
        return {
            "train_meters": self.training.meters,
            "test_meters": homes.meters,
            "split": {
                "test_from": homes.edges[first].isoformat(),
                "test_until": homes.edges[last + 1].isoformat(),
            },
            "on_watts": dict(
                zip(self.test.appliances, (1e3 * self.thresholds).tolist(), strict=True)
            ),
            "methods": {label: {"seeds": []} | found for label, found in methods.items()},
        }

    def report(self, metrics: Metrics) -> Report:
        scores = {
            label: _by_appliance(pd.concat(entry.scores)) for label, entry in self.board.items()
        }
        scores = dict(sorted(scores.items(), key=lambda pair: pair[1].mae_w.iloc[-1]))
        tables = []
        for key, (title, form, ideal, note) in _TABLES.items():
            columns = [Column(name, name, form, ideal) for name in scores[BASELINE].index]
            rows = {label: found[key] for label, found in scores.items()}
            tables.append(score_table(title, rows, columns, note))
        note = "Means over seeds. Methods with other losses or augmentation are not comparable."
        curves = learning_curves(self.board.histories, note, "step")
        charts = [_examples(self, metrics["model"]), *curves]
        subtitle = (
            f"{self.subject} at {self.step}: trained on {name_some(self.training.meters, 4)}, "
            f"tested on {name_some(self.test.readings.meters, 4)}"
        )
        mae = {label: found.mae_w.iloc[-1] for label, found in scores.items()}
        standing = self.board.standing(next(iter(mae)), lambda x: x.mae_w.groupby("meter").mean())
        verdict = _verdict(mae, standing)
        return Report("Disaggregation", subtitle, verdict, tables, charts)


def _split(
    values: flags.FlagValues, readings: Readings, private: bool = False
) -> tuple[Readings, Readings]:
    """Returns the readings to train on and to test on. If `private`, no home moves another's."""
    appliance_names(readings)
    labelled = np.isfinite(readings.kw[:, :, 1:]).any((1, 2)) | private
    homes = np.array(readings.meters)[labelled].tolist()
    train, test = (
        list(dict.fromkeys(names or ())) for names in (values.train_meters, values.test_meters)
    )
    test = test or ([home for home in homes if home not in train] or train if train else homes[-1:])
    train = train or [home for home in homes if home not in test] or test
    training, testing = readings.select(train), readings.select(test)
    first = readings.index(values.train_from) if values.train_from else 0
    stop = readings.index(values.test_until) if values.test_until else readings.length

    def test_from(homes: list[str]) -> int:
        own, dates = readings.select(homes), run_flags.dates(values)
        return split_in_time(own, *dates, by_time=private, validate=False).test_from

    if values.test_from:
        cut = test_from(list(dict.fromkeys(train + test)))
        return training.between(first, cut), testing.between(cut, stop)
    if first >= stop:
        raise MeteraxError("--train_from and --test_until must lie within the readings.")
    before, after = training.kw.copy(), testing.kw.copy()
    for home in set(train) & set(test):
        cut = test_from([home])
        before[training.meters.index(home), cut:] = np.nan
        after[testing.meters.index(home), :cut] = np.nan
    return (
        dataclasses.replace(training, kw=before).between(first, readings.length),
        dataclasses.replace(testing, kw=after).between(0, stop),
    )


def _by_appliance(scores: pd.DataFrame) -> pd.DataFrame:
    """Averages over the homes, and adds the mean over the appliances as the last row."""
    means = scores.groupby("channel", sort=False).mean()
    return pd.concat([means, means.mean().to_frame("mean").T])


def _verdict(mae: Mapping[str, float], standing: Standing) -> str:
    best, second, *_ = mae
    if mae[best] >= mae[BASELINE]:
        other = second if best == BASELINE else best
        return (
            f"No method beats always-off's {mae[BASELINE]:.1f} W. {other} has {mae[other]:.1f} W."
        )
    return (
        f"{standing}: its mean MAE is {mae[best]:.1f} W, "
        f"{1 - mae[best] / mae[BASELINE]:.0%} below always-off's {mae[BASELINE]:.1f} W."
    )


def _examples(run: Disaggregation, label: str) -> Chart:
    test, meter = run.test.readings, int(run.test.scored.sum(1).argmax())
    _, index, kw, _ = run.board[label].output.of_meter(meter)
    note = f"Meter {test.meters[meter]}, around the median one of each appliance's higher readings."
    chart, shown = Chart(f"Estimates of {label}", note), np.flatnonzero(run.test.scored[meter])
    reach = max(_SHOWN // test.step // 2, 24)
    with chart.draw(len(shown), height=0.6 + 1.7 * len(shown)) as panels:
        for axes, own in zip(panels, shown, strict=True):
            actual = np.nan_to_num(test.kw[meter, index, run.test.columns[own]])
            high = np.flatnonzero(actual >= actual[actual >= actual.mean()].mean() * 0.999)
            near = np.abs(index - index[high[len(high) // 2] if len(high) else 0]) <= reach
            times = test.times[index[near]].tz_localize(None)
            axes.fill_between(times, test.load[meter, index[near]], color="#dee2e6", label="mains")
            axes.plot(times, actual[near], color="#212529", linewidth=0.9, label="measured")
            axes.plot(times, kw[near, own], color="#1f77b4", linewidth=1.2, label="estimated")
            axes.set(title=run.test.appliances[own], ylabel="kW")
        label_panels(panels)
    return chart


FLAGS, main = Disaggregation.command("nilm")
flags.DEFINE_list("train_meters", None, "The homes to learn; by default all others.", FLAGS)
flags.DEFINE_list("test_meters", None, "The homes to test on; by default all others.", FLAGS)
flags.DEFINE_list("appliances", None, "Appliances to learn; by default all.", FLAGS)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
