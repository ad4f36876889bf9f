"""What pooling adds to a forecast report: Yang and Youn's tables II and III, and figures 6 to 8."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from meterax.common.evaluation.metrics import row_means
from meterax.common.parallel import take
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import forecast_charts, forecast_report
from meterax.experiments.report.embeddings import flatten
from meterax.experiments.report.forecast_tables import number
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs.folder import RunFolder
from meterax.meta import FittedPools
from meterax.meta.pooling.fitting import pools_over_time
from meterax.meta.pooling.networks import PooledLSTM
from meterax.meta.pooling.varde import VaRDE

_DRIFTING_SHARE = 0.1
_PLOTTED_WINDOWS, _MOST_RECONSTRUCTIONS, _MOST_DRIFT_POINTS = 600, 8, 1500
_CURVES_NOTE = "Means over pools and seeds. Batches are those of all pools and of meta-training."


def publish(
    run: RunFolder,
    comparison: Comparison,
    fitted: Mapping[str, FittedPools],
    extra: Mapping[str, Any],
) -> None:
    """`fitted` holds each method's first seed."""
    untrained = {meter for each in fitted.values() for meter in each.left_out}
    seen = comparison.scored & ~comparison.new & ~pd.Index(comparison.meters).isin(untrained)
    drifting = _drifting(comparison, seen)
    groups = {
        "seen": np.flatnonzero(seen),
        "unseen": np.flatnonzero(comparison.scored & comparison.new),
        "drifting": drifting,
    }
    found = {name: _scores(comparison, fitted, rows) for name, rows in groups.items() if len(rows)}
    sections = forecast_report.curves(comparison, _CURVES_NOTE, "batches")
    routed = [label for label, each in fitted.items() if each.sample is not None]
    for label in sorted(routed, key=lambda label: not fitted[label].bic)[:1]:
        sections += _router_charts(label, fitted[label])
        sections += [_drift_chart(comparison, label, fitted[label], row) for row in drifting[:1]]
    extra = {**extra, "groups": found, "drifting": [comparison.meters[row] for row in drifting]}
    own = [_table(comparison, fitted, found)]
    forecast_report.publish(run, "Temporal data pooling", comparison, extra, sections, own)


def _drifting(comparison: Comparison, seen: np.ndarray) -> np.ndarray:
    """The seen homes whose mean level changes most from training to test, the largest first."""
    before, after = map(
        row_means, np.split(comparison.readings.load, [comparison.split.test_from], 1)
    )
    change = np.abs(after - before) / (np.abs(after) + np.abs(before) + 1e-9)
    alive = comparison.entries["persistence"].households.rmse.to_numpy() > 0
    rows = np.flatnonzero(seen & alive & np.isfinite(change))
    return rows[np.argsort(-change[rows])][: max(1, round(_DRIFTING_SHARE * len(rows)))]


def _scores(
    comparison: Comparison, fitted: Mapping[str, FittedPools], rows: np.ndarray
) -> dict[str, dict[str, float]]:
    """Of the methods that have a model for these homes."""
    unseen = comparison.new[rows].any()
    labels = [label for label in fitted if not (unseen and fitted[label].forecaster.meters)]
    scores = {label: comparison.entries[label].households.iloc[rows] for label in labels}
    persistence = comparison.entries["persistence"].households.rmse.iloc[rows]
    lowest = pd.DataFrame({label: found.rmse for label, found in scores.items()}).min(axis=1)
    return {
        label: {
            "rmse_over_persistence": (found.rmse / persistence.where(persistence > 0)).median(),
            "maape_percent": 100 * found.maape.mean(),
            "best_in": int((found.rmse == lowest).sum()),
        }
        for label, found in scores.items()
    }


def _table(
    comparison: Comparison, fitted: Mapping[str, FittedPools], found: Mapping[str, Any]
) -> Table:
    def cells(scores: Mapping[str, float] | None) -> list[str]:
        if scores is None:
            return ["–", "–"]
        ratio, maape, best = scores.values()
        return [f"{number(ratio)} ({best})", number(maape, "{:.1f}")]

    rows = [
        [
            label,
            str(len(each.sizes)),
            *(c for group in found.values() for c in cells(group.get(label))),
        ]
        for label, each in fitted.items()
    ]
    columns = [column for group in found for column in (f"{group} RMSE", "MAAPE %")]
    note = (
        "RMSE is the median over homes of its ratio to persistence's, with the homes where the "
        "method is best in brackets. MAAPE is the mean. Drifting are the tenth of the seen homes "
        "whose level changes most from training to test. A method with a dash has no model for an "
        "unseen home; in the other tables the seven-day mean stands in."
    )
    return Table("Ways to pool", ["method", "models", *columns], rows, note)


def _router_charts(label: str, fitted: FittedPools) -> list[Chart]:
    model = fitted.forecaster.network
    assert isinstance(model, PooledLSTM) and fitted.sample is not None
    router, x = model.router(), fitted.sample[:_PLOTTED_WINDOWS]
    variables = {"params": take(fitted.forecaster.params["params"]["router"], 0)}

    def applied(method: str) -> Any:
        one = jax.vmap(lambda x: router.apply(variables, x, method=method))
        return jax.device_get(jax.jit(one)(x))

    pools, views = applied("__call__"), {"the windows": x}
    if isinstance(router, VaRDE):
        views["their embeddings"] = applied("encode")[0]
    tried = ", ".join(f"{count}: {score:,.0f}" for count, score in fitted.bic.items())
    note = "t-SNE of training windows, coloured by pool." + f" BIC by pools: {tried}." * bool(tried)
    if len(fitted.bic) > 1 and min(fitted.bic.values()) == fitted.bic[max(fitted.bic)]:
        note += " It was still falling at --most_pools."
    embedding = Chart(f"Pools of {label}", note)
    with embedding.draw(columns=len(views), height=4.2) as panels:
        for axes, (title, points) in zip(panels, views.items(), strict=True):
            axes.scatter(*flatten(points).T, s=9, c=[f"C{pool}" for pool in pools])
            axes.set(title=title, xlabel="t-SNE 1 (no unit)", ylabel="t-SNE 2 (no unit)")
    if not isinstance(router, VaRDE):
        return [embedding]

    made, hours = applied("reconstruct"), np.arange(-x.shape[1], 0) * 24 / model.per_day
    shown = np.unique(pools, return_index=True)[1][:_MOST_RECONSTRUCTIONS]
    chart = Chart("Reconstructions", "A window of each pool in black, and VaRDE's version of it.")
    rows = 1 + (len(shown) > 4)
    with chart.draw(
        rows, -(-len(shown) // rows), 0.4 + 2 * rows, sharex=True, sharey=True
    ) as panels:
        for axes, window in zip(panels, shown, strict=False):
            axes.plot(hours, x[window], color="#212529", linewidth=0.8)
            axes.plot(hours, made[window], color=f"C{pools[window]}", linewidth=1.6)
            share = fitted.sizes[pools[window]] / sum(fitted.sizes)
            axes.set_title(f"pool {pools[window]}, {share:.0%} of windows", fontsize=10)
        panels[0].figure.supxlabel("hours from the origin", fontsize=10)
        panels[0].figure.supylabel("scaled load (no unit)", fontsize=10)
    return [embedding, chart]


def _drift_chart(comparison: Comparison, label: str, fitted: FittedPools, row: int) -> Chart:
    readings, start = (
        comparison.readings.select([comparison.meters[row]]),
        comparison.split.test_from,
    )
    chart = Chart("The home that drifts most", f"The pool of each window, and {label}'s forecasts.")
    targets = comparison.cases.targets.ravel()[:_MOST_DRIFT_POINTS]
    times, before = readings.times.tz_localize(None), slice(max(0, start - len(targets)), start)
    with chart.draw(2, height=4.4, sharex=True, height_ratios=(3, 1)) as (load, routing):
        made = (kw[row].ravel()[: len(targets)] for kw in comparison.entries[label].forecasts)
        load.plot(times[before], readings.load[0, before], color="#adb5bd", linewidth=0.9)
        title = f"meter {readings.meters[0]}, with the days before the test span in grey"
        forecast_charts.draw_forecast(load, title, times[targets], readings.load[0, targets], *made)
        pools = pools_over_time(fitted.forecaster, readings, start)[: len(targets)]
        routing.scatter(times[targets], pools, s=6, c=[f"C{pool}" for pool in pools])
        routing.set(ylabel="pool", yticks=np.unique(pools))
        forecast_charts.shorten_dates(routing)
        forecast_charts.label_forecasts([load, routing], "local time")
    return chart
