"""Learns each meter's load from a stream of readings, or continues a saved stream.

  meterax online --data=homes.csv --step=1h --horizon=1 --method=all --out=runs/online
  meterax online --model=runs/online --data=tomorrow.csv --out=runs/online --overwrite

Every forecast is made before its readings are learned. With --model, the method and its settings
are the saved ones, and readings that it has seen are skipped unless they were corrected. Without
--data it uses simulated households whose habits change.
"""

import contextlib
import dataclasses
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from absl import flags

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import Split
from meterax.common.errors import MeteraxError
from meterax.common.evaluation import row_means
from meterax.common.training.loop import CheckedMonitor, Monitor, Record
from meterax.experiments import cli, data_flags, forecast_flags
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.experiment import Experiment, ProgressBar
from meterax.experiments.runs.forecasts import ForecastExperiment
from meterax.experiments.runs.report import (
    SECONDS,
    Chart,
    Column,
    Metrics,
    Table,
    label_panels,
    number,
    score_table,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Trial
from meterax.forecasting.forecasts import Forecast
from meterax.forecasting.horizons import rolling_cases
from meterax.forecasting.models import load_forecaster, save_forecaster
from meterax.forecasting.networks.baselines import REFERENCE
from meterax.forecasting.online.diagnostics import drift_markers, stationarity
from meterax.forecasting.online.forecaster import OnlineForecaster, start_online
from meterax.forecasting.online.settings import (
    DEFAULT_METHOD,
    METHODS,
    OnlineSettings,
    idle_settings,
    online_settings,
)
from meterax.forecasting.online.training import AdaptiveState
from meterax.forecasting.scoring import Backtest
from meterax.synthetic.households import Simulation

_MOST_DIAGNOSED, _MOST_READINGS, _CURVE_POINTS = 5, 50_000, 40


class Streamed(NamedTuple):
    """A forecaster after the stream, and what it forecast on the way."""

    forecaster: OnlineForecaster
    forecasts: Any
    history: tuple[Record, ...] = ()


class Online(ForecastExperiment):
    """The test span's scores are prequential-holdout ones (Fekri, 5.2).

    `errors` holds the prequential ones [meters, targets] of each method's first seed, over the
    `stream`. The offline LSTM has none, as it has learned those readings.
    """

    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = OnlineSettings, staticmethod(online_settings)
    idle = staticmethod(idle_settings)
    title = "Online learning"

    @classmethod
    def chosen_by(cls, values: flags.FlagValues) -> type[Experiment]:
        return Continued if values.model else cls

    def prepare(self) -> Readings:
        values = self.values
        size = (2, 30) if values.preset == "quick" else (6, 365)
        readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h", drift=1))
        readings = forecast_flags.add_weather(values, readings, ["all"])
        readings, split = run_flags.cut(values, data_flags.choose_covariates(values, readings))
        factors = np.where(
            np.arange(readings.length) < split.test_from, 1, np.float32(values.shift)
        )
        readings = dataclasses.replace(readings, kw=readings.kw * factors[:, None])
        self.start_stream(
            Backtest(readings, split, values.horizon), split.test_from % values.horizon
        )
        return readings

    def start_stream(self, test: Backtest, first: int) -> None:
        self.start_backtest(test)
        self.stream = rolling_cases(test.readings, first, test.split.test_until, test.horizon)
        self.actual = self.stream.actual(test.readings).reshape(len(test.meters), -1)
        reference = test.baseline(REFERENCE).backtest(test.readings, self.stream)
        self.errors = {REFERENCE: reference.kw.reshape(self.actual.shape) - self.actual}

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> Streamed:
        offline, stream = (
            CheckedMonitor(monitor.checkpoint and monitor.checkpoint / name, monitor.progress)
            for name in ("offline", "stream")
        )
        start = start_online(
            self.past,
            self.test.horizon,
            variant.method,
            variant.settings,
            validation_from=self.validation_from,
            seed=seed,
            monitor=offline,
        )
        return Streamed(*start.test_then_learn(self.test.readings, self.stream, stream))

    def score(self, trial: Trial, **facts: object) -> None:
        forecaster, forecasts, _ = trial.fitted
        if isinstance(learner := forecaster.states.learner, AdaptiveState):
            counts = learner.counts | {"batches": forecaster.states.record.batches}
            facts |= {name: int(count.sum()) for name, count in counts.items()}
        made = Forecast.of([kw[:, -len(self.test.cases.targets) :] for kw in forecasts.band])
        self.board.add_trial(trial, made, self.test.score(made), **facts)
        if forecaster.stream.method != "offline":
            self.errors.setdefault(
                trial.label, forecasts.kw.reshape(self.actual.shape) - self.actual
            )

    def metrics(self) -> dict[str, Any]:
        test, latest = self.test, np.s_[..., -_MOST_READINGS:]
        rows = {test.meters[row]: row for row in np.flatnonzero(test.scored)[:_MOST_DIAGNOSED]}
        loads, times = self.actual[latest], test.readings.times[self.stream.targets.ravel()[latest]]
        errors = self.errors.get(self.variants[0].label, self.errors[REFERENCE])[latest]
        own: dict[str, Any] = {
            "prequential": {
                label: {"mae": _mean(np.abs(e)), "mse": _mean(e**2)}
                for label, e in self.errors.items()
            },
            "stationarity": {meter: stationarity(loads[row]) for meter, row in rows.items()},
        }
        self.drift: list[Chart] = []
        try:
            markers = {meter: drift_markers(loads[row], errors[row]) for meter, row in rows.items()}
        except MeteraxError as error:
            cli.say(f"warning: {error}")
        else:
            self.drift = [_drift_chart(times.tz_localize(None), loads[[*rows.values()]], markers)]
            own["drift"] = {
                meter: {name: [times[i].isoformat() for i in at] for name, at in found.items()}
                for meter, found in markers.items()
            }
        return own | super().metrics()

    def tables(self, metrics: Metrics) -> list[Table]:
        return [_table(self, metrics["prequential"])]

    def sections(self, metrics: Metrics) -> list[Table | Chart]:
        return [_curves(self), _stationarity_table(metrics["stationarity"]), *self.drift]


class Continued(Online):
    """A saved stream goes on, and the readings that are new to it are the test span."""

    def choose_variants(self) -> list[Variant]:
        values, saved = self.values, load_forecaster(self.values.model)
        if not isinstance(saved, OnlineForecaster):
            raise MeteraxError(f"{values.model} holds no stream. Give a model of `meterax online`.")
        self.saved, stream = saved, saved.stream
        fixed = {"shift": 1, "seeds": 1, "train_from": None, "test_from": None}
        fixed |= {"horizon": stream.horizon, "method": [stream.method], **vars(stream.settings)}  # type: ignore[dict-item]
        # A resumed run sets every flag, so only a value that is not the default shows an intent.
        for name, value in fixed.items():
            if values[name].value not in (value, values[name].default):
                raise MeteraxError(
                    f"--{name} cannot change in a saved stream. Leave it out, or leave out --model."
                )
        return [Variant(stream.method, stream.method, stream.settings)]

    def run(self) -> None:
        saved, label = self.saved, self.variants[0].label
        given = forecast_flags.add_weather(self.values, data_flags.load(self.values), ["all"])
        readings = saved.recall(given).between(0, self.values.test_until)
        self.folder.start(readings)
        cases = None
        if (first := saved.first_new(readings)) < readings.length:
            padded = readings.padded(1, -(readings.length - first) % saved.horizon)
            split = Split(0, first + 1, first + 1, padded.length)
            with contextlib.suppress(MeteraxError):  # Too little history to score any.
                self.start_stream(Backtest(padded, split, saved.horizon), split.test_from)
                readings, cases = padded, self.stream
        with ProgressBar(label) as bar:
            monitor = CheckedMonitor(self.folder.checkpoint("stream"), bar)
            streamed = Streamed(*saved.test_then_learn(readings, cases, monitor))
        self.folder.save_model(save_forecaster, streamed.forecaster)
        if cases is None:
            self.folder.finish(self.setup())
            cli.say(f"There are no new readings to score. Saved the model in {self.folder.path}.")
            return
        self.score(Trial(label, saved.seed, streamed, bar.seconds, bar.steps_per_second))
        self.conclude(self.setup() | self.metrics() | {"not_scored": self.test.not_scored})


def _mean(values: np.ndarray) -> float:
    return float(row_means(row_means(values)[None])[0])


def _table(run: Online, prequential: Mapping[str, Mapping[str, float]]) -> Table:
    rows = {}
    for label in [*run.board.fitted, REFERENCE]:
        entry, homes = run.board[label], run.board[label].households
        test = {"test_mae": homes.mae.mean(), "test_mse": (homes.rmse**2).mean()}
        rows[label] = {**test, **prequential.get(label, {}), **next(iter(entry.facts), {})}
    columns = [
        Column("test_mae", "test MAE", "{:.4g}", 0),
        Column("test_mse", "test MSE", "{:.4g}", 0),
        Column("mae", "stream MAE", "{:.4g}", 0),
        Column("mse", "stream MSE", "{:.4g}", 0),
        Column("hard_batches", "hard batches", "{:,.0f}"),
        Column("tunings", "tunings", "{:,.0f}"),
        SECONDS,
    ]
    note = (
        "Means over households. The test span is scored by prequential holdout: online methods go "
        "on learning in it. The stream's errors are prequential, from its first day on."
    )
    return score_table("Errors over the stream, in kW and kW²", rows, columns, note)


def _curves(run: Online) -> Chart:
    chart = Chart(
        "Learning curves", "The prequential MAE of each stretch of the stream, over all meters."
    )
    times = run.test.readings.times[run.stream.targets.ravel()].tz_localize(None)
    stretch = np.arange(len(times)) * min(_CURVE_POINTS, -(-len(times) // 6)) // len(times)
    sizes = pd.DataFrame({label: row_means(np.abs(e).T) for label, e in run.errors.items()})
    sizes = sizes.groupby(stretch).mean().set_index(pd.Series(times).groupby(stretch).mean())
    with chart.draw() as (axes,):
        for label in sizes.columns[1:]:
            axes.plot(sizes[label] / sizes[REFERENCE], marker=".", label=label)
        axes.axhline(1, color="#495057", linewidth=1, label="seven-day mean")
        axes.set(xlabel="local time", ylabel="MAE ÷ MAE of the seven-day mean")
        axes.figure.legend(loc="outside lower center", ncols=4)
    return chart


def _stationarity_table(tests: Mapping[str, Mapping[str, float]]) -> Table:
    rows = [[meter, *map(number, found.values())] for meter, found in tests.items()]
    note = (
        f"Of the first {_MOST_DIAGNOSED} meters at most. A low p rejects a unit root for ADF, and "
        "stationarity for KPSS, whose p is cut to the range from 0.01 to 0.1."
    )
    return Table("Stationarity", ["meter", "ADF", "its p", "KPSS", "its p"], rows, note)


def _drift_chart(
    times: pd.DatetimeIndex, loads: np.ndarray, markers: Mapping[str, Mapping[str, list[int]]]
) -> Chart:
    note = "Daily means. ADWIN and Page-Hinkley watch the load, and DDM the saved method's errors."
    chart = Chart("Drift", note)
    with chart.draw(len(loads), height=0.7 + 1.5 * len(loads), sharex=True) as panels:
        for axes, load, (meter, found) in zip(panels, loads, markers.items(), strict=True):
            daily = pd.Series(load, times).resample(clock.DAY).mean()
            axes.plot(daily, color="#212529", linewidth=0.9, marker="." if len(daily) < 9 else "")
            for row, (name, at) in enumerate(found.items()):
                heights, place = np.full(len(at), 0.95 - 0.1 * row), axes.get_xaxis_transform()
                axes.plot(times[at], heights, "|", color=f"C{row}", label=name, transform=place)
            axes.set(title=f"meter {meter}", ylabel="kW")
        label_panels(panels)
    return chart


FLAGS, main = Online.command("online")
cli.define_model(FLAGS)
flags.DEFINE_integer("horizon", 1, "Steps to forecast.", 1, None, FLAGS)
flags.DEFINE_float(
    "shift", 1, "Multiply the test span's load by this, to plant a drift.", 0, None, FLAGS
)
data_flags.define_covariates(FLAGS, "all")
forecast_flags.define_weather(FLAGS)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
