"""Ends a run that compares generators: its metrics, tables and charts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.experiments.comparisons.samples import TESTS, SampleComparison
from meterax.experiments.report import forecast_charts
from meterax.experiments.report.forecast_tables import number
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs import results
from meterax.experiments.runs.folder import RunFolder

_EXAMPLE_POINTS, _EXAMPLE_METERS = 500, 2
_CURVES_NOTE = "The generator's loss, and its energy score on held-out windows. Means over seeds."


def publish(run: RunFolder, comparison: SampleComparison, extra: Mapping[str, Any]) -> None:
    metrics = {**extra, **comparison.metrics()}
    means = {label: comparison.means(label) for label in comparison.entries}
    means = dict(sorted(means.items(), key=lambda pair: pair[1].mae["TSTR"]))
    persistence = comparison.baseline_scores("persistence").mean()
    tables = [_usefulness(means, persistence), _likeness(comparison, list(means))]
    histories = {label: entry.histories for label, entry in comparison.entries.items()}
    page: list[Table | Chart] = [
        *tables,
        _examples(comparison, metrics["model"]),
        _shapes(comparison),
        forecast_charts.learning_curves(histories, _CURVES_NOTE, "step"),
    ]
    best, mae = next((label, found.mae) for label, found in means.items())
    lead = f"{best} is best. " * (len(means) > 1)
    verdict = (
        f"{lead}A forecaster trained on samples of {best} has an MAE of {mae['TSTR']:.3g} kW on "
        f"real readings. Trial on real ones gives {mae['TRTR']:.3g}, and persistence "
        f"{persistence.mae:.3g}. Synthetic data is no privacy guarantee."
    )
    subtitle = f"{results.subject(run)} at {run.facts['data']['step']}, {results.tested(metrics)}"
    results.conclude(
        run, comparison, metrics, "Synthetic readings", subtitle, verdict, page, tables
    )


def _usefulness(means: Mapping[str, pd.DataFrame], persistence: pd.Series) -> Table:
    def cell(scores: pd.Series) -> str:
        return f"{number(scores.mae, '{:.4g}')} / {number(scores.mape, '{:.1f}')}"

    rows = [
        [
            label,
            *(cell(found.loc[test]) for test in TESTS),
            number(found.mae["TSTR"] / found.mae["TRTR"]),
        ]
        for label, found in means.items()
    ]
    rows.append(["persistence", cell(persistence), *[""] * 4])
    note = (
        "An LSTM forecasts one step ahead. TSTR is trained on synthetic readings and tested on "
        "real ones, and so on. Means over meters and seeds."
    )
    return Table("MAE in kW / MAPE in %", ["method", *TESTS, "TSTR ÷ TRTR"], rows, note, 0)


def _likeness(comparison: SampleComparison, labels: list[str]) -> Table:
    held, test = (np.median(comparison.distances[name]) for name in ("held-out real", "test span"))
    rows = []
    for label in labels:
        found = pd.DataFrame(comparison.entries[label].facts).mean(numeric_only=True)
        values = found.level, found.autocorrelation_error, found.kruskal_p, found.whitney_p
        nearest = (found.nearest / max(real, 1e-9) for real in (held, test))
        rows.append([label, *map(number, (*values, *nearest)), f"{found.near_share:.1%}"])
    columns = [
        "method",
        "level",
        "ACF error",
        "H-test p",
        "U-test p",
        "÷ held-out",
        "÷ test span",
        "near",
    ]
    note = (
        "Level is the mean load over the real one. A low p (Kruskal-Wallis, Mann-Whitney) says "
        "that the distributions differ. Next is the median distance from a sample to its nearest "
        "training window, divided by that of real windows that were not learned; copies would be "
        "near 0. Near is the share of samples that are closer than 95% of the held-out windows."
    )
    return Table("Likeness and copying", columns, rows, note)


def _examples(comparison: SampleComparison, label: str) -> Chart:
    chart = Chart(
        f"Samples of {label}", "Real readings, and the synthetic meter that imitates them."
    )
    real, meters = comparison.training, comparison.training.meters[:_EXAMPLE_METERS]
    with chart.draw(len(meters), 2, 0.6 + 2 * len(meters), sharey="row") as panels:
        for row, meter in enumerate(meters):
            first = np.isfinite(real.load[row]).argmax()
            pair = {f"meter {meter}": real, "synthetic": comparison.samples[label]}
            for axes, (title, readings) in zip(panels[2 * row :], pair.items(), strict=False):
                shown = slice(first, first + _EXAMPLE_POINTS)
                axes.plot(
                    readings.times[shown].tz_localize(None),
                    readings.load[row, shown],
                    linewidth=0.9,
                )
                axes.set_title(title, loc="left", fontsize=10)
                axes.set(xlabel="local time", ylabel="kW")
                forecast_charts.shorten_dates(axes)
    return chart


def _shapes(comparison: SampleComparison) -> Chart:
    chart = Chart("Autocorrelation, and distance to the training windows", "For the first seed.")
    hours = np.arange(comparison.lags + 1) * (comparison.readings.step / clock.HOUR)
    colors = {"real": "#212529", "held-out real": "#212529", "test span": "#adb5bd"}
    colors |= {label: f"C{number}" for number, label in enumerate(comparison.entries)}
    with chart.draw(columns=2) as (left, right):
        for name, values in comparison.autocorrelations.items():
            left.plot(hours, values, color=colors[name], label=name)
        for name, values in comparison.distances.items():
            right.plot(
                np.sort(values), np.linspace(0, 1, len(values)), color=colors[name], label=name
            )
        left.set(xlabel="lag (hours)", ylabel="autocorrelation of the load")
        right.set(xlabel="RMS distance to the nearest (deviations)", ylabel="share of windows")
        left.legend()
        right.legend()
    return chart
