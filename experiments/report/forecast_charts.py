"""The charts of a forecast report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.training.loop import Record
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report.page import Chart
from meterax.forecasting.networks.baselines import REFERENCE

_EXAMPLE_DAYS, _MOST_EXAMPLE_POINTS = 5, 2000
_CURVES_NOTE = (
    "Means over seeds. Errors are divided by each home's own scale, which differs between "
    "architectures. Validation stops where a method goes on to learn the validation days."
)


def spread(comparison: Comparison, ranking: list[str]) -> Chart:
    chart = Chart(
        "Spread over households",
        "Boxes hold the middle half of the households, and whiskers the middle 90%. "
        "Left of the line, a method beats the seven-day mean.",
    )
    labels = [label for label in reversed(ranking) if label != REFERENCE]
    ratios = [comparison.entries[label].households.rmse_ratio.dropna() for label in labels]
    with chart.draw(height=0.9 + 0.35 * len(labels)) as (axes,):
        axes.axvline(1, color="#495057", linewidth=1)
        for row, values in enumerate(ratios):
            low, first, median, third, high = values.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
            axes.plot([low, high], [row, row], color="#6c757d", linewidth=1)
            axes.barh(row, third - first, 0.55, first, color="#9ecae1", zorder=2)
            axes.plot([median] * 2, [row - 0.27, row + 0.27], color="#08519c", linewidth=2)
        axes.set_yticks(range(len(labels)), labels)
        axes.set_xlabel("RMSE ÷ RMSE of the seven-day mean")
    return chart


def learning_curves(
    histories: Mapping[str, list[list[Record]]], note: str = _CURVES_NOTE, unit: str = "round"
) -> Chart:
    """Of each method's histories, one for each seed."""
    chart = Chart("Learning curves", note)
    with chart.draw(columns=2, height=3.8) as (training, validation):
        for number, (label, seeds) in enumerate(histories.items()):
            records = pd.concat(map(pd.DataFrame, seeds))
            mean = records.groupby("step").mean().reindex(columns=["loss", "updates", "validation"])
            style = {
                "color": f"C{number}",
                "linestyle": "-" if number < 10 else "--",
                "marker": ".",
            }
            training.plot(mean.loss / mean.updates, label=label, **style)
            validation.plot(mean.validation, **style)
        training.set(xlabel=unit, ylabel="training loss (scaled, no unit)")
        validation.set(xlabel=unit, ylabel="validation loss (scaled, no unit)")
        for axes in (training, validation):
            axes.locator_params("x", nbins=5)
        training.figure.legend(loc="outside lower center", ncols=4)
    return chart


def examples(comparison: Comparison, label: str) -> Chart:
    which = " of the households at the 10th, 50th and 90th percentile of its ratio"
    chart = Chart(
        f"Forecasts of {label}", f"The first test days{which * (len(comparison.meters) > 1)}."
    )
    entry, readings = comparison.entries[label], comparison.readings
    own = len(readings.meters)
    ranked = entry.households[:own][comparison.scored[:own]].sort_values("rmse_ratio").index
    ranked = ranked if len(ranked) else pd.Index([0])
    rows = list(dict.fromkeys(ranked[(np.array([0.1, 0.5, 0.9]) * len(ranked)).astype(int)]))
    count = min(_EXAMPLE_DAYS * (clock.DAY // readings.step), _MOST_EXAMPLE_POINTS)
    with chart.draw(len(rows), height=0.6 + 2.0 * len(rows)) as panels:
        for axes, row in zip(panels, rows, strict=True):
            actual = comparison.actual[row].ravel()
            shown = slice(start := np.isfinite(actual).argmax(), start + count)
            times = readings.times[comparison.cases.targets.ravel()[shown]].tz_localize(None)
            made = (values[row].ravel()[shown] for values in entry.forecasts)
            draw_forecast(axes, f"meter {readings.meters[row]}", times, actual[shown], *made)
            shorten_dates(axes)
        label_forecasts(panels, "local time")
    return chart


def draw_forecast(axes: Any, title: str, x: Any, actual: np.ndarray, *made: np.ndarray) -> None:
    """One panel: the readings, and `made` as kw, q10 and q90."""
    kw, q10, q90 = made
    axes.fill_between(x, q10, q90, color="#c6dbef", linewidth=0, label="q10 to q90")
    axes.plot(x, actual, color="#212529", linewidth=0.9, label="measured")
    axes.plot(x, kw, color="#1f77b4", linewidth=1.6, label="forecast")
    axes.set_title(title, loc="left", fontsize=10)
    axes.set_ylabel("kW")


def shorten_dates(axes: Any) -> None:
    from matplotlib.dates import ConciseDateFormatter

    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


def label_forecasts(panels: Any, x_label: str) -> None:
    panels[-1].set_xlabel(x_label)
    panels[0].figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3
    )


def centroids(label: str, profiles: np.ndarray, sizes: list[int]) -> Chart:
    chart = Chart(f"Clusters of {label}", "Centroids of the homes' weekday profiles, first seed.")
    with chart.draw(height=3) as (axes,):
        for profile, size in zip(profiles, sizes, strict=True):
            axes.plot(np.arange(len(profile)) * 24 / len(profile), profile, label=f"{size} homes")
        axes.set(xlabel="hour of the day", ylabel="load ÷ the home's range", xticks=range(0, 25, 3))
        axes.legend()
    return chart


def privacy_cost(points: Mapping[str, list[tuple[float, dict[str, float]]]]) -> Chart:
    """Of each method's (ε, summary of the RMSE ratio). An infinite ε is drawn as a level."""
    chart = Chart("Accuracy against ε", "Medians over households, with 95% intervals.")
    with chart.draw(height=3.2) as (axes,):
        ticks = set()
        for number, (method, found) in enumerate(points.items()):
            table, color = pd.DataFrame(dict(found)).T.sort_index(), f"C{number}"
            if np.inf in table.index:
                level = table["median"][np.inf]
                axes.axhline(level, color=color, linestyle="--", label=f"{method}, not private")
            if len(table := table[table.index < np.inf]):
                axes.plot(table["median"], marker="o", color=color, label=method)
                axes.fill_between(table.index, table.low, table.high, color=color, alpha=0.15)
                ticks |= set(table.index)
        axes.axhline(1, color="#495057", linewidth=1, label="seven-day mean")
        axes.set(xscale="log", xlabel="ε (smaller is more private)", ylabel="RMSE ratio")
        axes.set_xticks(sorted(ticks), [f"{tick:g}" for tick in sorted(ticks)])
        axes.minorticks_off()
        axes.legend()
    return chart
