"""The charts of a forecast report."""

from pathlib import Path

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.names import positions
from meterax.common.data.readings import Readings
from meterax.experiments.report.page import (
    Chart,
    Metrics,
    counted,
    draw_forecast,
    figure,
    label_forecasts,
    shorten_dates,
)
from meterax.experiments.runs.scoreboard import Entry, Scoreboard
from meterax.forecasting.networks.baselines import REFERENCE
from meterax.forecasting.scoring import Backtest
from meterax.forecasting.totals import Groups, completed_sum

_EXAMPLE_DAYS, _MOST_EXAMPLE_POINTS = 5, 2000
_RECENT_DAYS, _MOST_SUMS, _MOST_METERS = 3, 4, 3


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
            made = (values[row].ravel()[shown] for values in entry.output.band)
            draw_forecast(axes, f"meter {readings.meters[row]}", times, actual[shown], *made)
            shorten_dates(axes)
        label_forecasts(panels, "local time")
    return chart


def totals_chart(totals: pd.DataFrame, label: str) -> Chart:
    note = "The first test days. A sum is drawn where every one of its meters was read."
    chart, groups = Chart(f"Sums forecast by {label}", note), totals.group.unique()[:_MOST_SUMS]
    with chart.draw(len(groups), height=0.6 + 2.0 * len(groups)) as panels:
        for axes, group in zip(panels, groups, strict=True):
            rows = totals[totals.group == group].head(_MOST_EXAMPLE_POINTS)
            rows = rows[rows.time < rows.time.iloc[0] + _EXAMPLE_DAYS * clock.DAY]
            values = (rows[name].to_numpy() for name in ("actual_kw", "kw", "q10", "q90"))
            title = f"{group}, {counted(int(rows.meters.max()), 'meter')}"
            draw_forecast(axes, title, pd.DatetimeIndex(rows.time).tz_localize(None), *values)
            shorten_dates(axes)
        label_forecasts(panels, "local time")
    return chart


def draw_outlook(
    path: Path, kind: str, readings: Readings, forecast: pd.DataFrame, groups: Groups | None
) -> None:
    """The first sums and meters of a `forecast`, each after its last days of readings."""
    per_day, sums = clock.steps_per_day(readings.step), groups or {}
    keys = [name for name in ("meter", "channel") if name in forecast]
    series = forecast[keys].drop_duplicates()
    is_sum = series.meter.isin(sums)
    shown = pd.concat([series[is_sum][:_MOST_SUMS], series[~is_sum][:_MOST_METERS]])
    homes = series.meter[~is_sum].tolist()
    with figure(path, kind, len(shown), height=0.6 + 1.8 * len(shown)) as panels:
        for axes, key in zip(panels, shown.itertuples(index=False), strict=True):
            ahead = forecast[(forecast[keys] == list(key)).all(axis=1)].set_index("time")
            stop = min(readings.index(ahead.index[0]), readings.length)
            if key.meter in sums:
                among = positions(homes, sums[key.meter])
                load = readings.select([homes[row] for row in np.unique(among[among >= 0])]).load
                past, title = (
                    completed_sum(load, stop, per_day),
                    f"{key.meter}, {counted(len(load), 'meter')}",
                )
            else:
                channel = readings.channels.index(key.channel) if "channel" in keys else 0
                past, title = (
                    readings.select([key.meter]).kw[0, :, channel],
                    "meter " + ", ".join(key),
                )
            recent = pd.Series(past, readings.times).iloc[
                max(0, stop - _RECENT_DAYS * per_day) : stop
            ]
            both = pd.concat([recent.to_frame("actual"), ahead[["kw", "q10", "q90"]]])
            times = pd.DatetimeIndex(both.index).tz_localize(None)
            draw_forecast(axes, title, times, *both.to_numpy(float).T)
            shorten_dates(axes)
        label_forecasts(panels, "local time")
