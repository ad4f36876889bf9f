"""What `dayahead` adds to a forecast report: Xiong's scores, errors by month, and attention."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import forecast_charts, forecast_report
from meterax.experiments.report.forecast_tables import number
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs.folder import RunFolder
from meterax.forecasting import DayAheadForecaster
from meterax.forecasting.networks.baselines import REFERENCE

# Above this MAPE the load comes near zero, as a home's does, and MAPE ranks nothing.
_MOST_MAPE = 25
_MOST_GROUPS, _MOST_LINES = 16, 8
_CURVES_NOTE = "Of each method's first member, before any correction. Means over seeds."


def publish(
    run: RunFolder,
    comparison: Comparison,
    forecasters: Mapping[str, DayAheadForecaster],
    extra: Mapping[str, Any],
) -> None:
    """`forecasters` holds each method's first seed."""
    entries = comparison.entries
    means = pd.DataFrame({label: entries[label].households.mean() for label in comparison.labels}).T
    smooth = means.mape[REFERENCE] < _MOST_MAPE
    means = means.sort_values("mape" if smooth else "rmse")
    months = _by_month(comparison, smooth)[means.index]
    sections = [_month_chart(months, smooth)] if len(months) > 1 else []
    for label, forecaster in forecasters.items():
        if attention := forecaster.attention(comparison.readings, comparison.cases):
            sections += _attention_charts(label, forecaster, attention)
            break
    if curves := {
        label: entries[label].histories for label in forecasters if entries[label].histories[0]
    }:
        sections.append(forecast_charts.learning_curves(curves, _CURVES_NOTE, "step"))
    forecast_report.publish(
        *(run, "Day-ahead forecasts", comparison),
        {**extra, "mape_by_month" if smooth else "mae_by_month": months.to_dict()},
        sections,
        [_table(comparison, means, extra["covariates"])],
        _verdict(means.mape) if smooth else None,
    )


def _verdict(mape: pd.Series) -> str:
    (best, lowest), (second, next_lowest) = mape.head(2).items()
    return f"{best} is best, with a MAPE of {lowest:.2f}%. Next is {second}, at {next_lowest:.2f}%."


def _table(comparison: Comparison, means: pd.DataFrame, covariates: list[str]) -> Table:
    level = np.nanmean(np.abs(comparison.actual))
    unit, size = ("MW", 1e3) if level > 1e4 else ("kW", 1)
    rows = [
        [
            str(label),
            number(row.mape, "{:.2f}"),
            *(number(error / size, "{:.4g}") for error in (row.mae, row.rmse)),
            number(100 * row.rmse / level, "{:.2f}"),
        ]
        for label, row in means.iterrows()
    ]
    note = "Means over meters and seeds. nRMSE is the RMSE divided by the mean load."
    if covariates:
        note += (
            f" The forecasts use the forecast day's {', '.join(covariates)} as the file has it. "
            "With a weather forecast in place of measured weather, errors are larger."
        )
    return Table(
        "Errors", ["method", "MAPE %", f"MAE {unit}", f"RMSE {unit}", "nRMSE %"], rows, note, 0
    )


def _by_month(comparison: Comparison, relative: bool) -> pd.DataFrame:
    months = comparison.readings.times[comparison.cases.targets.ravel()].strftime("%Y-%m")
    actual = comparison.actual.reshape(len(comparison.actual), -1)
    size = np.where(actual != 0, np.abs(actual) / 100, np.nan) if relative else 1

    def errors(label: str) -> pd.Series:
        kw = comparison.entries[label].forecasts.kw.reshape(actual.shape)
        return pd.DataFrame((np.abs(kw - actual) / size).T).groupby(months).mean().mean(axis=1)

    return pd.DataFrame({label: errors(label) for label in comparison.labels}, dtype=float)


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


def _heat(axes: Any, values: Any, extent: tuple[float, ...], meaning: str) -> None:
    image = axes.imshow(values, "Blues", aspect="auto", extent=extent, interpolation="none", vmin=0)
    axes.figure.colorbar(image, label=meaning)
    axes.set_xlabel("days from the origin")
    axes.grid(False)
