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
from meterax.common.data.splits import Split, split_in_time
from meterax.common.training import Monitor
from meterax.experiments import cli, data_flags
from meterax.experiments.report import forecast_report, online_report
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.stream_comparison import StreamComparison, Streamed
from meterax.experiments.runs.terminal import ProgressBar
from meterax.experiments.runs.trainings import trainings
from meterax.forecasting import (
    OnlineSettings,
    load_online,
    online_settings,
    save_online,
    start_online,
)
from meterax.forecasting.online.settings import DEFAULT_METHOD, METHODS
from meterax.synthetic import Simulation

FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "online", METHODS, DEFAULT_METHOD)
cli.define_model(FLAGS)
flags.DEFINE_integer("horizon", 1, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_float(
    "shift", 1, "Multiply the test span's load by this, to plant a drift.", 0, None, FLAGS
)
data_flags.define_covariates(FLAGS, "all")
run_flags.define_settings(FLAGS, OnlineSettings)


def main(values: flags.FlagValues) -> None:
    machines.use_every_core()
    unless_finished(lambda *both: (_continue if values.model else _compare)(*both), values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, OnlineSettings)
    settings = {v.label: online_settings(values.preset, **v.changes) for v in variants}
    size = (2, 30) if values.preset == "quick" else (6, 365)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h", drift=1))
    readings = data_flags.choose_covariates(values, readings)
    dates = values.train_from, values.test_from, values.test_until
    split = split_in_time(readings, *dates, values.validation_days)
    readings, split = readings.between(split.train_from, split.test_until), split.from_zero()
    factors = np.where(np.arange(readings.length) < split.test_from, 1, np.float32(values.shift))
    readings = dataclasses.replace(readings, kw=readings.kw * factors[:, None])
    comparison = StreamComparison(readings, split, values.horizon)
    run.start(readings)
    results.announce_left_out("Not scored", forecast_report.unscored(comparison))

    def fit(variant: run_flags.Variant, seed: int, monitor: Monitor) -> Streamed:
        start = start_online(
            *(readings.between(0, split.test_from), values.horizon),
            *(variant.method, settings[variant.label]),
            validation_from=readings.edges[split.validation_from],
            seed=seed,
            monitor=Monitor(
                monitor.checkpoint and monitor.checkpoint / "offline", monitor.progress
            ),
        )
        return Streamed(*start.learn(readings, comparison.stream_cases, monitor))

    for training in trainings(values, run, variants, fit):
        comparison.add_streamed(training.label, training.fitted, training.facts())
        if training.first:
            save_online(training.fitted.forecaster, run.result("model"), overwrite=True)
    chosen = {label: dataclasses.asdict(each) for label, each in settings.items()}
    online_report.publish(run, comparison, _extra(variants[0].label, chosen))


def _continue(values: flags.FlagValues, run: RunFolder) -> None:
    saved = load_online(values.model)
    stream = saved.stream
    _check_unchanged(
        values, {"horizon": stream.horizon, "method": [stream.method], **vars(stream.settings)}
    )
    readings = saved.recall(data_flags.load(values))
    if values.test_until:
        readings = readings.between(0, readings.index(values.test_until))
    first = saved.first_new(readings)
    extra = _extra(stream.method, {stream.method: dataclasses.asdict(stream.settings)})
    run.start(readings)
    comparison = _new_span(readings, first, stream.horizon)
    with ProgressBar(stream.method) as bar:
        monitor = Monitor(run.checkpoint("stream"), bar)
        cases = comparison.stream_cases if comparison else None
        streamed = Streamed(
            *saved.learn(comparison.readings if comparison else readings, cases, monitor)
        )
    save_online(streamed.forecaster, run.result("model"), overwrite=True)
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


def _extra(model: str, settings: dict[str, Any]) -> dict[str, Any]:
    return {"model": model, "settings": settings, "not_trained": {}}


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
