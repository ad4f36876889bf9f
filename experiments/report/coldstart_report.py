"""What a cold start adds to a forecast report: He's tables 6-1 to 6-3."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from meterax.common.data.wall_clock import WallClock
from meterax.common.parallel import take
from meterax.experiments.comparisons.forecasts import Comparison
from meterax.experiments.report import forecast_report
from meterax.experiments.report.forecast_tables import number
from meterax.experiments.report.page import Table
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.trainings import Trial
from meterax.forecasting import Forecaster
from meterax.forecasting.transfer import history_pairs

_SWEEP = (0, 1, 5, 20, 50)
_CURVES_NOTE = (
    "Means over seeds. Validation rehearses a new home, on homes that were not trained on."
)


def add_trained(comparison: Comparison, training: Trial, history_days: int) -> None:
    """Scores a method, its start without adaptation, and other numbers of transfer steps."""
    fitted, label = training.fitted, training.label
    forecaster, transfer = fitted.forecaster, fitted.forecaster.transfer
    entry = comparison.add(label, forecaster)
    entry.histories.append(fitted.history)
    # Each target is sent the finished model.
    facts = {"messages": fitted.traffic["messages"] + len(comparison.meters)}
    facts |= {"transfer": transfer._asdict(), "dropped": fitted.traffic["dropped"]}
    entry.facts.append(training.facts() | facts)
    if not transfer.steps:
        return

    def after(steps: int) -> Forecaster:
        return dataclasses.replace(forecaster, transfer=transfer._replace(steps=steps))

    comparison.add(f"{label} unadapted", after(0))
    backtests = ((w, after(w).backtest(comparison.readings, comparison.cases)) for w in _SWEEP)
    entry.facts[-1] |= {
        "sweep": {
            w: _headline(comparison.summary(comparison.score(made))) for w, made in backtests
        },
        "home_seconds": _transfer_seconds(comparison, forecaster, history_days),
    }


def publish(run: RunFolder, comparison: Comparison, extra: Mapping[str, Any]) -> None:
    facts = {label: entry.facts for label, entry in comparison.entries.items() if entry.facts}
    days, counts = (
        extra["history_days"],
        {role: len(homes) for role, homes in extra["roles"].items()},
    )
    rows = [
        [label, *_cells(_headline(comparison.summary(comparison.entries[label].households))[1:])]
        for label in comparison.labels
    ]
    note = (
        "{sources} sources, {validation} validation homes and {targets} targets. ".format(**counts)
        + "knn, linear, ridge and forest are fitted on a target's history alone. yesterday and "
        "weekly_mean go on to read the days of the test span as they pass."
    )
    means = Table("Means over targets", ["method", "MAPE %", "RMSE kW"], rows, note)
    sections = [*forecast_report.curves(comparison, _CURVES_NOTE)]
    title = f"Cold start from {days} day{'s' * (days > 1)} of history"
    own = [means, *_sweep_table(facts), _cost_table(facts)]
    forecast_report.publish(run, title, comparison, extra, sections, own)


def _headline(summary: Mapping[str, Mapping[str, float]]) -> list[float]:
    return [summary["rmse_ratio"]["median"], summary["mape"]["mean"], summary["rmse"]["mean"]]


def _cells(values: Any) -> list[str]:
    forms = ("{:.3f}", "{:.1f}", "{:.4g}")[-len(values) :]
    return [number(value, form) for value, form in zip(values, forms, strict=True)]


def _sweep_table(facts: Mapping[str, list[dict[str, Any]]]) -> list[Table]:
    rows = [
        [label, str(steps), *_cells(np.mean([seed["sweep"][steps] for seed in seeds], 0))]
        for label, seeds in facts.items()
        for steps in seeds[0].get("sweep", ())
    ]
    columns = ["method", "steps W", "median RMSE ratio", "mean MAPE %", "mean RMSE kW"]
    note = "Means over seeds. This is for looking: the saved model's steps are --transfer_steps."
    return [Table("Steps of transfer", columns, rows, note)] * bool(rows)


def _cost_table(facts: Mapping[str, list[dict[str, Any]]]) -> Table:
    def mean(seeds: list[dict[str, Any]], key: str) -> float:
        return float(np.mean([seed.get(key, np.nan) for seed in seeds]))

    rows = [
        [
            label,
            f"{mean(seeds, 'seconds'):.0f}",
            number(1000 * mean(seeds, "home_seconds"), "{:.2f}"),
            f"{mean(seeds, 'messages'):,.0f}",
        ]
        for label, seeds in facts.items()
    ]
    note = (
        "Trial includes compilation, and starts again at a --resume; a target's transfer does "
        "not. Messages are models and updates, with the finished model to each target; validation "
        "is not counted. tmaml and pretrained also need the sources' readings in one place. Under "
        "fedavg, the targets share all of the training time."
    )
    columns = ["method", "training s", "transfer in a target, ms", "messages"]
    return Table("Time and messages", columns, rows, note)


def _transfer_seconds(comparison: Comparison, forecaster: Forecaster, days: int) -> float:
    readings, model, transfer = comparison.readings, forecaster.network, forecaster.transfer
    assert transfer is not None
    wall = WallClock.of(readings)
    stop = wall.index(readings.times[[comparison.split.test_from]])[0]

    @jax.jit
    def adapt(params: Any, series: jax.Array) -> Any:
        pairs = history_pairs(model, series, stop, days, wall.first_slot, transfer.summed)
        return transfer.adapt(model, params, pairs)

    home, seconds = (take(forecaster.params, 0), wall.load(readings)[0]), []
    for _ in range(6):
        started = time.perf_counter()
        jax.block_until_ready(adapt(*home))
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds[1:]))
