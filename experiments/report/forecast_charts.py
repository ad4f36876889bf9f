"""The charts of a forecast report."""

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.experiments.report.charts import draw_forecast, label_forecasts, shorten_dates
from meterax.experiments.report.page import Chart, Metrics
from meterax.experiments.runs.scoreboard import Entry, Scoreboard
from meterax.forecasting.networks.baselines import REFERENCE
from meterax.forecasting.scoring import Backtest

_EXAMPLE_DAYS, _MOST_EXAMPLE_POINTS = 5, 2000


def spread_chart(board: Scoreboard, ranking: list[str]) -> Chart:
    chart = Chart(
        "Spread over households",
        "Boxes hold the middle half of the households, and whiskers the middle 90%. "
        "Left of the line, a method beats the seven-day mean.",
    )
    labels = [label for label in reversed(ranking) if label != REFERENCE]
    ratios = [board[label].households.rmse_ratio.dropna() for label in labels]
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


def calibration_chart(metrics: Metrics) -> list[Chart]:
    """Of the methods that give more than a band."""
    found = {label: shares for label, shares in metrics["calibration"].items() if len(shares) > 2}
    if not found:
        return []
    chart = Chart(
        "Calibration",
        "The share of test readings below each quantile, as a mean over households, for the first "
        "seed. On the diagonal, the quantiles mean what they say.",
    )
    with chart.draw(height=3.6) as (axes,):
        axes.plot([0, 1], [0, 1], color="#495057", linewidth=1, label="calibrated")
        for label, shares in found.items():
            axes.plot(list(map(float, shares)), list(shares.values()), marker="o", label=label)
        axes.set(xlabel="level of the quantile", ylabel="share of readings below it")
        axes.legend(ncols=1 + len(found) // 8)
    return [chart]


def example_chart(test: Backtest, entry: Entry, label: str) -> Chart:
    which = " of the households at the 10th, 50th and 90th percentile of its ratio"
    chart = Chart(f"Forecasts of {label}", f"The first test days{which * (len(test.meters) > 1)}.")
    readings = test.readings
    own = len(readings.meters)
    ranked = entry.households[:own][test.scored[:own]].sort_values("rmse_ratio").index
    ranked = ranked if len(ranked) else pd.Index([0])
    rows = list(dict.fromkeys(ranked[(np.array([0.1, 0.5, 0.9]) * len(ranked)).astype(int)]))
    count = min(_EXAMPLE_DAYS * (clock.DAY // readings.step), _MOST_EXAMPLE_POINTS)
    with chart.draw(len(rows), height=0.6 + 2.0 * len(rows)) as panels:
        for axes, row in zip(panels, rows, strict=True):
            actual = test.actual[row].ravel()
            shown = slice(start := np.isfinite(actual).argmax(), start + count)
            times = readings.times[test.cases.targets.ravel()[shown]].tz_localize(None)
            made = (values[row].ravel()[shown] for values in entry.output[:3])
            draw_forecast(axes, f"meter {readings.meters[row]}", times, actual[shown], *made)
            shorten_dates(axes)
        label_forecasts(panels, "local time")
    return chart
