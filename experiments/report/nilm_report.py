"""Ends a run that compares disaggregators: its metrics, tables and charts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meterax.common.errors import name_some
from meterax.experiments.comparisons.disaggregation import BASELINE, NilmComparison
from meterax.experiments.report import forecast_charts
from meterax.experiments.report.forecast_tables import number
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs import results
from meterax.experiments.runs.folder import RunFolder
from meterax.nilm.scoring import SAE_READINGS

_TABLES = {
    "mae_w": ("MAE in W", "{:.1f}", "Means over test homes and seeds."),
    "sae_w": ("SAE in W", "{:.1f}", f"The error of the mean over {SAE_READINGS:,} readings."),
    "f1": ("F1 of being on", "{:.2f}", "A dash: the appliance neither ran nor was said to."),
}
_SHOWN = pd.Timedelta(hours=3)


def publish(run: RunFolder, comparison: NilmComparison, extra: Mapping[str, Any]) -> None:
    test = comparison.test
    unscored = np.array(test.meters)[~comparison.scored.any(1)].tolist()
    metrics = {**extra, **comparison.metrics()}
    metrics["not_scored"] = dict.fromkeys(unscored, "no appliance readings")
    scores = {label: comparison.by_appliance(label) for label in comparison.entries}
    scores = dict(sorted(scores.items(), key=lambda pair: pair[1].mae_w.iloc[-1]))
    tables = [
        Table(
            title,
            ["method", *scores[BASELINE].index],
            [[label, *(number(x, form) for x in found[key])] for label, found in scores.items()],
            note,
            0,
        )
        for key, (title, form, note) in _TABLES.items()
    ]
    histories = {label: e.histories for label, e in comparison.entries.items() if e.histories}
    note = "Means over seeds. Methods with other losses or augmentation are not comparable here."
    page: list[Table | Chart] = [
        *tables,
        _examples(comparison, metrics["model"]),
        forecast_charts.learning_curves(histories, note, "step"),
    ]
    subtitle = (
        f"{results.subject(run)} at {run.facts['data']['step']}: trained on "
        f"{name_some(comparison.train_meters, 4)}, tested on {name_some(test.meters, 4)}"
    )
    verdict = _verdict({label: found.mae_w.iloc[-1] for label, found in scores.items()})
    results.conclude(run, comparison, metrics, "Disaggregation", subtitle, verdict, page, tables)


def _verdict(mae: Mapping[str, float]) -> str:
    best, second, *_ = mae
    if mae[best] >= mae[BASELINE]:
        other = second if best == BASELINE else best
        return (
            f"No method beats always-off's {mae[BASELINE]:.1f} W. {other} has {mae[other]:.1f} W."
        )
    return (
        f"{best} is best: its mean MAE is {mae[best]:.1f} W, "
        f"{1 - mae[best] / mae[BASELINE]:.0%} below always-off's {mae[BASELINE]:.1f} W."
    )


def _examples(comparison: NilmComparison, label: str) -> Chart:
    test, meter = comparison.test, int(comparison.scored.sum(1).argmax())
    _, index, kw, _ = comparison.joined(comparison.entries[label].forecasts, meter)
    note = f"Meter {test.meters[meter]}, around the median one of each appliance's higher readings."
    chart, shown = Chart(f"Estimates of {label}", note), np.flatnonzero(comparison.scored[meter])
    reach = max(_SHOWN // test.step // 2, 24)
    with chart.draw(len(shown), height=0.6 + 1.7 * len(shown)) as panels:
        for axes, own in zip(panels, shown, strict=True):
            actual = np.nan_to_num(test.kw[meter, index, comparison.columns[own]])
            high = np.flatnonzero(actual >= actual[actual >= actual.mean()].mean() * 0.999)
            near = np.abs(index - index[high[len(high) // 2] if len(high) else 0]) <= reach
            times = test.times[index[near]].tz_localize(None)
            axes.fill_between(times, test.load[meter, index[near]], color="#dee2e6", label="mains")
            axes.plot(times, actual[near], color="#212529", linewidth=0.9, label="measured")
            axes.plot(times, kw[near, own], color="#1f77b4", linewidth=1.2, label="estimated")
            axes.set_title(comparison.appliances[own], loc="left", fontsize=10)
            axes.set_ylabel("kW")
            forecast_charts.shorten_dates(axes)
        forecast_charts.label_forecasts(panels, "local time")
    return chart
