"""Ends a run that compares forecasters: its metrics, tables and charts."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from meterax.common import processes
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import forecast_charts as charts
from meterax.experiments.report import forecast_tables as tables
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.results import conclude, subject, tested

_UNSCORED = "no test readings with a day of history before them"


def unscored(comparison: Comparison) -> dict[str, str]:
    return dict.fromkeys(np.array(comparison.meters)[~comparison.scored].tolist(), _UNSCORED)


def curves(comparison: Comparison, *labels: str) -> list[Chart]:
    """Of the methods that have them: a private one reports no loss."""
    entries = comparison.entries.items()
    found = {name: e.histories for name, e in entries if e.facts and not e.facts[0].get("privacy")}
    return [charts.learning_curves(found, *labels)] if found else []


def publish(
    run: RunFolder,
    title: str,
    comparison: Comparison,
    extra: Mapping[str, Any],
    sections: Sequence[Table | Chart] = (),
    own: Sequence[Table] = (),
    verdict: str | None = None,
) -> None:
    """`extra` joins metrics.json and must have `model` and `not_trained`.

    `sections` join the report, and the method's `own` tables the terminal too. With a `verdict` of
    its own, the first of those backs it, and takes the lead.
    """
    metrics = {**extra, **comparison.metrics(), "not_scored": unscored(comparison)}
    if not processes.is_leader():
        collections.deque(comparison.predictions(), maxlen=0)  # Sends them to the leader.
        return
    ahead = f"{comparison.horizon} × {run.facts['data']['step']} ahead"
    subtitle = f"{subject(run)}, {ahead}, {tested(metrics)}"
    lead = bool(verdict)
    shown = [*own[:lead], *tables.score_tables(metrics), *own[lead:], *tables.seed_table(metrics)]
    page = [
        *shown,
        *(
            [charts.spread(comparison, tables.ranking(metrics))]
            if metrics["households"] > 1
            else []
        ),
        charts.examples(comparison, metrics["model"]),
        *sections,
        tables.significance_table(metrics),
        *tables.traffic_table(metrics),
    ]
    conclude(
        run, comparison, metrics, title, subtitle, verdict or tables.verdict(metrics), page, shown
    )
