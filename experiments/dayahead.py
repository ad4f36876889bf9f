"""Trains forecasters that read weather and holidays, and compares them on a test span.

  meterax dayahead --data=region.csv --country=US --out=runs/region
  meterax dayahead --data=region.csv --method=unified,informer:correction=transfer,boosting

The file's weather is taken as known for the forecast day, and other columns only if --covariates
names them. Without --data it uses simulated households.
"""

import dataclasses
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from absl import flags

from meterax.common.data import clock
from meterax.common.data.calendar import holidays_on
from meterax.common.data.readings import Readings
from meterax.common.data.splits import split_in_time
from meterax.common.training.loop import Monitor
from meterax.experiments import cli
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.experiment import announce_left_out
from meterax.experiments.runs.forecasts import ForecastExperiment
from meterax.experiments.runs.report import (
    MAE,
    MAPE,
    RMSE,
    Chart,
    Column,
    Metrics,
    Table,
    learning_curves,
    score_table,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.forecasting.dayahead.forecaster import DayAheadForecaster
from meterax.forecasting.dayahead.inputs import WEATHER, known_in_advance
from meterax.forecasting.dayahead.settings import (
    DEFAULT_METHOD,
    METHODS,
    DayAheadSettings,
    dayahead_settings,
    idle_settings,
)
from meterax.forecasting.dayahead.task import usual_validation_days
from meterax.forecasting.dayahead.training import FittedDayAhead, fit_or_correct
from meterax.forecasting.networks.baselines import REFERENCE
from meterax.forecasting.scoring import Backtest
from meterax.synthetic.households import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Above this MAPE the load comes near zero, as a home's does, and MAPE ranks nothing.
_MOST_MAPE = 25
_MOST_GROUPS, _MOST_LINES = 16, 8
_CURVES_NOTE = "Of each method's first member, before any correction. Means over seeds."


class DayAhead(ForecastExperiment):
    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = DayAheadSettings, staticmethod(dayahead_settings)
    idle = staticmethod(idle_settings)
    title = "Day-ahead forecasts"

    def prepare(self) -> Readings:
        values = self.values
        size = (2, 40) if values.preset == "quick" else (8, 365)
        readings = run_flags.load_or_simulate(values, Simulation(*size, step="1h"))
        known = known_in_advance(readings, values.covariates).covariates
        if not values["covariates"].present:
            others = [name for name in readings.covariates if name not in known]
            why = "not weather. If it is known in advance, give --covariates=weather,NAME"
            announce_left_out("Not used", dict.fromkeys(others, why))
        readings = dataclasses.replace(readings.only_load(), covariates=known)
        holidays_on(readings.times[:1], values.country)  # An unknown country fails before training.
        readings, split = run_flags.cut(values, readings, validate=False)
        start = readings.edges[split.test_from]
        days = values.validation_days or usual_validation_days(start - readings.start)
        split = split_in_time(readings, test_from=start, validation_days=days)
        self.start_backtest(
            Backtest(readings, split, values.horizon or clock.steps_per_day(readings.step))
        )
        # Methods that differ in their correction alone share one first model.
        self.done: dict[tuple[DayAheadSettings, int], FittedDayAhead] = {}
        return readings

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> FittedDayAhead:
        base = dataclasses.replace(variant.settings, correction="none"), seed
        self.done[base] = fit_or_correct(
            self.done.get(base),
            self.past,
            self.test.horizon,
            variant.settings,
            self.values.country,
            self.validation_from,
            seed,
            monitor,
        )
        return self.done[base]

    def metrics(self) -> dict[str, Any]:
        used = list(self.board[self.variants[0].label].fitted.forecaster.task.inputs.covariates)
        cli.say(f"Taken as known for the forecast day: {', '.join(used) or 'no column'}.")
        unused = [name for name in self.test.readings.covariates if name not in used]
        announce_left_out("Not used", dict.fromkeys(unused, "constant in training"))
        means = pd.DataFrame({x: self.board[x].households.mean() for x in self.board.labels}).T
        self.smooth = means.mape[REFERENCE] < _MOST_MAPE
        self.means = means.sort_values("mape" if self.smooth else "rmse")
        self.months = _by_month(self, self.smooth)[self.means.index]
        monthly = "mape_by_month" if self.smooth else "mae_by_month"
        return {"covariates": used, monthly: self.months.to_dict()} | super().metrics()

    def verdict(self) -> str | None:
        (best, lowest), (second, next_lowest) = self.means.mape.head(2).items()
        standing = self.board.standing(best, lambda scores: scores.mape)
        found = f"{standing}: its MAPE is {lowest:.2f}%. "
        found += f"Next is {second}, at {next_lowest:.2f}%."
        return found if self.smooth else None

    def tables(self, metrics: Metrics) -> list[Table]:
        return [_table(self, self.means, metrics["covariates"])]

    def sections(self, metrics: Metrics) -> list[Table | Chart]:
        charts = [_month_chart(self.months, self.smooth)] if len(self.months) > 1 else []
        for label, (forecaster, _) in self.board.fitted.items():
            if attention := forecaster.attention(self.test.readings, self.test.cases):
                charts += _attention_charts(label, forecaster, attention)
                break
        return [*charts, *learning_curves(self.board.histories, _CURVES_NOTE, "step")]


def _table(run: DayAhead, means: pd.DataFrame, covariates: list[str]) -> Table:
    level = np.nanmean(np.abs(run.test.actual))
    unit, size = ("MW", 1e3) if level > 1e4 else ("kW", 1)
    scores = means.assign(mae=means.mae / size, rmse=means.rmse / size)
    scores["nrmse"] = 100 * means.rmse / level
    columns = [
        MAPE._replace(form="{:.2f}"),
        MAE._replace(heading=f"MAE {unit}"),
        RMSE._replace(heading=f"RMSE {unit}"),
        Column("nrmse", "nRMSE %", "{:.2f}", 0),
    ]
    note = "Means over meters and seeds. nRMSE is the RMSE divided by the mean load."
    if covariates:
        note += (
            f" The forecasts use the forecast day's {', '.join(covariates)} as the file has it. "
            "With a weather forecast in place of measured weather, errors are larger."
        )
    return score_table("Errors", scores.to_dict("index"), columns, note)


def _by_month(run: DayAhead, relative: bool) -> pd.DataFrame:
    months = run.test.readings.times[run.test.cases.targets.ravel()].strftime("%Y-%m")
    actual = run.test.actual.reshape(len(run.test.actual), -1)
    size = np.where(actual != 0, np.abs(actual) / 100, np.nan) if relative else 1

    def errors(label: str) -> pd.Series:
        kw = run.board[label].output.kw.reshape(actual.shape)
        return pd.DataFrame((np.abs(kw - actual) / size).T).groupby(months).mean().mean(axis=1)

    return pd.DataFrame({label: errors(label) for label in run.board.labels}, dtype=float)


def _month_chart(months: pd.DataFrame, relative: bool) -> Chart:
    chart = Chart(
        "Error by month", "Means over meters, for the first seed. The scale is logarithmic."
    )
    with chart.draw(height=3.6) as (axes,):
        for label in months.columns[:_MOST_LINES]:
            axes.plot(months[label], marker="o", label=label)
        axes.set(xlabel="month", ylabel="MAPE (%)" if relative else "MAE (kW)")
        if (months > 0).any(axis=None):
            axes.set_yscale("log", subs=(2, 5))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("{x:g}")
        axes.set_xticks(range(0, len(months), -(-len(months) // 12)))
        axes.figure.legend(loc="outside lower center", ncols=4)
    return chart


def _attention_charts(
    label: str, forecaster: DayAheadForecaster, attention: Mapping[str, np.ndarray]
) -> list[Chart]:
    inputs, charts = forecaster.task.inputs, []
    week, ahead = -inputs.lookback / inputs.per_day, 24 * inputs.horizon / inputs.per_day
    if "features" in attention:
        groups = [name.partition("=")[0] for name in inputs.features]
        shares = pd.DataFrame(attention["features"].T).groupby(groups).mean() * len(groups)
        shares = shares.loc[shares.mean(axis=1).nlargest(_MOST_GROUPS).index]
        note = "Means over test windows, and over the columns of a group. Equal weights would be 1."
        charts.append(Chart(f"Feature weights of {label}", note))
        with charts[-1].draw(height=1.2 + 0.3 * len(shares)) as (axes,):
            extent = week, week + shares.shape[1] / inputs.per_day, len(shares) - 0.5, -0.5
            _heat(axes, shares, extent, "weight × number of features")
            axes.set_yticks(range(len(shares)), shares.index)
    if "steps" in attention:
        note = (
            "Means over test windows: where each forecast step looks, and the similar-day weights."
        )
        charts.append(Chart(f"Temporal attention of {label}", note))
        with charts[-1].draw(columns=2, width_ratios=(3, 1)) as (steps, days):
            _heat(steps, attention["steps"], (week, 0, ahead, 0), "weight")
            steps.set_ylabel("hours ahead")
            days.bar(np.arange(week, 0), attention.get("days", 0))
            days.set(xlabel="days from the origin", ylabel="similar-day weight")
            days.set_visible("days" in attention)
    return charts


def _heat(
    axes: "Axes", values: Any, extent: tuple[float, float, float, float], meaning: str
) -> None:
    image = axes.imshow(values, "Blues", aspect="auto", extent=extent, interpolation="none", vmin=0)
    axes.figure.colorbar(image, label=meaning)
    axes.set_xlabel("days from the origin")
    axes.grid(False)


FLAGS, main = DayAhead.command("dayahead")
flags.DEFINE_integer("horizon", None, "Steps to forecast; by default a day.", 1, None, FLAGS)
flags.DEFINE_string("country", None, "Whose holidays count, such as US or AU-NSW.", FLAGS)
flags.DEFINE_list(
    "covariates", WEATHER, "Columns known for the forecast day: names, weather, all or none.", FLAGS
)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
