"""Learns each meter's load from a stream of readings, or continues a saved stream.

  meterax online --data=homes.csv --step=1h --horizon=1 --method=all --out=runs/online
  meterax online --model=runs/online --data=tomorrow.csv --out=runs/online --overwrite

Every forecast is made before its readings are learned. With --model, the method and its settings
are the saved ones, and readings that it has seen are skipped. Without --data it uses simulated
households whose habits change.
"""

import dataclasses
import sys
from typing import Any

import numpy as np
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.data.splits import Split
from meterax.common.training import Monitor
from meterax.common.training.loop import CheckedMonitor
from meterax.experiments import cli, data_flags
from meterax.experiments.comparisons.streams import StreamComparison, Streamed
from meterax.experiments.report import forecast_report, online_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.terminal import ProgressBar
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.forecasting import (
    OnlineForecaster,
    OnlineSettings,
    load_forecaster,
    online_settings,
    save_forecaster,
    start_online,
)
from meterax.forecasting.online.settings import DEFAULT_METHOD, METHODS
from meterax.synthetic import Simulation

FLAGS = run_flags.define("online", METHODS, DEFAULT_METHOD)
cli.define_model(FLAGS)
flags.DEFINE_integer("horizon", 1, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_float(
    "shift", 1, "Multiply the test span's load by this, to plant a drift.", 0, None, FLAGS
)
data_flags.define_covariates(FLAGS, "all")
run_flags.define_settings(FLAGS, OnlineSettings)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    (_continue if values.model else _compare)(values, run)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, OnlineSettings, online_settings)
    size = (2, 30) if values.preset == "quick" else (6, 365)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h", drift=1))
    readings = data_flags.choose_covariates(values, readings)
    readings, split = run_flags.cut(values, readings)
    factors = np.where(np.arange(readings.length) < split.test_from, 1, np.float32(values.shift))
    readings = dataclasses.replace(readings, kw=readings.kw * factors[:, None])
    comparison = StreamComparison(readings, split, values.horizon)
    run.start(readings)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> Streamed:
        offline, stream = (
            CheckedMonitor(monitor.checkpoint and monitor.checkpoint / name, monitor.progress)
            for name in ("offline", "stream")
        )
        start = start_online(
            *(readings.between(0, split.test_from), values.horizon),
            *(variant.method, variant.settings),
            validation_from=readings.edges[split.validation_from],
            seed=seed,
            monitor=offline,
        )
        return Streamed(*start.test_then_learn(readings, comparison.stream_cases, stream))

    for training in trainings(values, run, variants, fit, save_forecaster):
        comparison.add_streamed(training.label, training.fitted, training.facts())
    online_report.publish(run, comparison, setup_facts(variants, {}))


def _continue(values: flags.FlagValues, run: RunFolder) -> None:
    saved = load_forecaster(values.model)
    if not isinstance(saved, OnlineForecaster):
        raise MeteraxError(f"{values.model} holds no stream. Give a model of `meterax online`.")
    stream = saved.stream
    _check_unchanged(
        values, {"horizon": stream.horizon, "method": [stream.method], **vars(stream.settings)}
    )
    readings = saved.recall(data_flags.load(values))
    if values.test_until:
        readings = readings.between(0, readings.index(values.test_until))
    first = saved.first_new(readings)
    extra = setup_facts([run_flags.Variant(stream.method, stream.method, stream.settings)], {})
    run.start(readings)
    comparison = _new_span(readings, first, stream.horizon)
    with ProgressBar(stream.method) as bar:
        monitor = CheckedMonitor(run.checkpoint("stream"), bar)
        cases = comparison.stream_cases if comparison else None
        streamed = Streamed(
            *saved.test_then_learn(comparison.readings if comparison else readings, cases, monitor)
        )
    run.save_model(save_forecaster, streamed.forecaster)
    if comparison:
        comparison.add_streamed(
            stream.method, streamed, {"seed": saved.seed, "seconds": bar.seconds}
        )
        online_report.publish(run, comparison, extra)
    else:
        run.finish(extra)
        cli.say(f"There are no new readings to score. Saved the model as {run.path / 'model'}.")


def _check_unchanged(values: flags.FlagValues, saved: dict[str, Any]) -> None:
    saved = {"shift": 1, "seeds": 1, "train_from": None, "test_from": None} | saved
    # A resumed run sets every flag, so only a value that is not the default shows an intent.
    for name, value in saved.items():
        if values[name].value not in (value, values[name].default):
            raise MeteraxError(
                f"--{name} cannot change in a saved stream. Leave it out, or leave out --model."
            )


def _new_span(readings: Readings, first: int, horizon: int) -> StreamComparison | None:
    """The readings from index `first` as a test span of whole horizons, if any can be scored."""
    if first >= readings.length:
        return None
    readings = readings.padded(1, -(readings.length - first) % horizon)
    try:
        return StreamComparison(
            readings, Split(0, first + 1, first + 1, readings.length), horizon, whole=False
        )
    except MeteraxError:  # Too little history.
        return None


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
