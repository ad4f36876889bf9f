"""Ends a run that compares appliance forecasters: result files, tables and charts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meterax.experiments.comparisons.appliances import NAIVE, ApplianceComparison
from meterax.experiments.report.forecast_charts import (
    draw_forecast,
    label_forecasts,
    learning_curves,
)
from meterax.experiments.report.forecast_tables import Metrics, number, traffic_table
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.results import conclude, subject

_MOST_EXAMPLES, _EXAMPLE_STEPS = 6, 180


def publish(run: RunFolder, comparison: ApplianceComparison, extra: Mapping[str, Any]) -> None:
    metrics = {**extra, **comparison.metrics()}
    subtitle = (
        f"{subject(run)}, {len(comparison.readings.channels)} appliances, "
        f"{comparison.horizon} × {run.facts['data']['step']} ahead"
    )
    errors = {name: found["scores"]["scaled_mse"] for name, found in metrics["methods"].items()}
    ranking = sorted(errors, key=errors.__getitem__)
    best = next(name for name in ranking if name != NAIVE)
    if errors[best] < errors[NAIVE]:
        gain = 1 - errors[best] / errors[NAIVE]
        verdict = f"{best} is best: its scaled MSE is {gain:.1%} below that of persistence."
    else:
        verdict = (
            f"No method beats persistence, whose scaled MSE is {errors[NAIVE]:.3g}. "
            f"That of {best} is {errors[best]:.3g}."
        )
    shown = [_scores(metrics, ranking), _by_appliance(metrics, ranking)]
    histories = {name: e.histories for name, e in comparison.entries.items() if e.histories}
    charts = [
        _examples(comparison, metrics["model"]),
        learning_curves(
            histories, "Means over seeds. The training loss of mutual is that of two models."
        ),
    ]
    page: list[Table | Chart] = [*shown, *charts, *traffic_table(metrics)]
    conclude(run, comparison, metrics, "Appliance forecasting", subtitle, verdict, page, shown)


def _scores(metrics: Metrics, ranking: list[str]) -> Table:
    scores = {name: metrics["methods"][name]["scores"] for name in ranking}
    rivals = [name for name in (NAIVE, "fedavg") if scores.get(name, {}).get("scaled_mse")]
    rows = [
        [
            name,
            f"{1000 * found['scaled_mse']:.4g}",
            *(f"{1 - found['scaled_mse'] / scores[rival]['scaled_mse']:+.1%}" for rival in rivals),
            *(f"{1000 * found[key]:.1f}" for key in ("rmse", "mae")),
            number(found["coverage_80"] if name != NAIVE else None),
        ]
        for name, found in scores.items()
    ]
    gains = (f"gain over {rival}" for rival in rivals)
    columns = ["method", "scaled MSE × 1000", *gains, "RMSE W", "MAE W", "coverage"]
    note = (
        "Means over the appliances of all homes. Scaled errors are shares of an appliance's range "
        "in its training span, and leave out one that never ran there. "
        "Coverage is the share of readings from q10 to q90; it exceeds 0.8 "
        "where an idle appliance reads exactly zero."
    )
    return Table("Test scores", columns, rows, note, best=0)


def _by_appliance(metrics: Metrics, ranking: list[str]) -> Table:
    found = {name: metrics["methods"][name]["appliances"] for name in ranking}
    rows = [
        [name, *(f"{1000 * one['rmse']:.1f}" for one in found[name].values())] for name in found
    ]
    return Table("RMSE of each appliance, in W", ["method", *found[NAIVE]], rows)


def _examples(comparison: ApplianceComparison, label: str) -> Chart:
    chart = Chart(f"Forecasts of {label}", "Around each appliance's highest test reading.")
    readings, made = comparison.readings, comparison.entries[label].forecasts
    channels = np.flatnonzero(np.isfinite(comparison.actual).any((0, 1, 2)))[:_MOST_EXAMPLES]
    with chart.draw(len(channels), height=0.6 + 1.7 * len(channels)) as panels:
        for axes, channel in zip(panels, channels, strict=True):
            actual = comparison.actual[..., channel].reshape(len(readings.meters), -1)
            row, peak = np.unravel_index(np.nanargmax(actual), actual.shape)
            steps = (comparison.origins[row, :, None] + np.arange(comparison.horizon)).ravel()
            near = (np.abs(steps - steps[peak]) < _EXAMPLE_STEPS // 2) & np.isfinite(actual[row])
            minutes = (steps[near] - steps[peak]) * readings.step.total_seconds() / 60
            shown = (values[row, ..., channel].ravel()[near] for values in made)
            title = f"{readings.channels[channel]} of {readings.meters[row]}"
            draw_forecast(axes, title, minutes, actual[row, near], *shown)
        label_forecasts(panels, "minutes from the highest reading")
    return chart
