"""What `online` adds to a forecast report: errors over the stream, drift, and stationarity."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meterax.common import MeteraxError
from meterax.common.data import clock
from meterax.common.evaluation.metrics import row_means
from meterax.experiments import cli
from meterax.experiments.comparisons.streams import StreamComparison
from meterax.experiments.report import forecast_charts, forecast_report
from meterax.experiments.report.forecast_tables import number
from meterax.experiments.report.page import Chart, Table
from meterax.experiments.runs.folder import RunFolder
from meterax.forecasting.networks.baselines import REFERENCE
from meterax.forecasting.online.diagnostics import drift_markers, stationarity

_MOST_DIAGNOSED, _MOST_READINGS, _CURVE_POINTS = 5, 50_000, 40


def publish(run: RunFolder, comparison: StreamComparison, extra: Mapping[str, Any]) -> None:
    prequential = {
        label: {"mae": _mean(np.abs(errors)), "mse": _mean(errors**2)}
        for label, errors in comparison.errors.items()
    }
    rows = np.flatnonzero(comparison.scored)[:_MOST_DIAGNOSED]
    loads = comparison.stream_actual.reshape(len(comparison.meters), -1)[:, -_MOST_READINGS:]
    tests = {comparison.meters[row]: stationarity(loads[row]) for row in rows}
    sections: list[Table | Chart] = [_curves(comparison), _stationarity_table(tests)]
    extra = {**extra, "prequential": prequential, "stationarity": tests}
    times = comparison.readings.times[comparison.stream_cases.targets.ravel()[-_MOST_READINGS:]]
    errors = comparison.errors.get(extra["model"], comparison.errors[REFERENCE])[
        :, -_MOST_READINGS:
    ]
    try:
        markers = {comparison.meters[row]: drift_markers(loads[row], errors[row]) for row in rows}
    except MeteraxError as error:
        cli.say(f"warning: {error}")
    else:
        sections.append(_drift_chart(times.tz_localize(None), loads[rows], markers))
        extra["drift"] = {
            meter: {name: [times[i].isoformat() for i in at] for name, at in found.items()}
            for meter, found in markers.items()
        }
    own = [_table(comparison, prequential)]
    forecast_report.publish(run, "Online learning", comparison, extra, sections, own)


def _mean(values: np.ndarray) -> float:
    return float(row_means(row_means(values)[None])[0])


def _table(comparison: StreamComparison, prequential: Mapping[str, Mapping[str, float]]) -> Table:
    rows = []
    for label in [*comparison.trained, REFERENCE]:
        entry, stream = comparison.entries[label], prequential.get(label, {})
        facts = entry.facts[0] if entry.facts else {}
        errors = (
            entry.households.mae.mean(),
            (entry.households.rmse**2).mean(),
            stream.get("mae"),
            stream.get("mse"),
        )
        costs = (facts.get(key) for key in ("hard_batches", "tunings", "seconds"))
        rows.append(
            [label, *(number(x, "{:.4g}") for x in errors), *(number(x, "{:,.0f}") for x in costs)]
        )
    columns = [
        "method",
        "test MAE",
        "test MSE",
        "stream MAE",
        "stream MSE",
        "hard batches",
        "tunings",
        "seconds",
    ]
    note = (
        "Means over households. The test span is scored by prequential holdout: online methods go "
        "on learning in it. The stream's errors are prequential, from its first day on."
    )
    return Table("Errors over the stream, in kW and kW²", columns, rows, note)


def _curves(comparison: StreamComparison) -> Chart:
    chart = Chart(
        "Learning curves", "The prequential MAE of each stretch of the stream, over all meters."
    )
    times = comparison.readings.times[comparison.stream_cases.targets.ravel()].tz_localize(None)
    stretch = np.arange(len(times)) * min(_CURVE_POINTS, -(-len(times) // 6)) // len(times)
    sizes = pd.DataFrame({label: row_means(np.abs(e).T) for label, e in comparison.errors.items()})
    sizes = sizes.groupby(stretch).mean().set_index(pd.Series(times).groupby(stretch).mean())
    with chart.draw() as (axes,):
        for label in sizes.columns[1:]:
            axes.plot(sizes[label] / sizes[REFERENCE], marker=".", label=label)
        axes.axhline(1, color="#495057", linewidth=1, label="seven-day mean")
        axes.set(xlabel="local time", ylabel="MAE ÷ MAE of the seven-day mean")
        forecast_charts.shorten_dates(axes)
        axes.figure.legend(loc="outside lower center", ncols=4)
    return chart


def _stationarity_table(tests: Mapping[str, Mapping[str, float]]) -> Table:
    rows = [[meter, *map(number, found.values())] for meter, found in tests.items()]
    note = (
        f"Of the first {_MOST_DIAGNOSED} meters at most. A low p rejects a unit root for ADF, and "
        "stationarity for KPSS, whose p is cut to the range from 0.01 to 0.1."
    )
    return Table("Stationarity", ["meter", "ADF", "its p", "KPSS", "its p"], rows, note)


def _drift_chart(
    times: pd.DatetimeIndex, loads: np.ndarray, markers: Mapping[str, Mapping[str, list[int]]]
) -> Chart:
    note = "Daily means. ADWIN and Page-Hinkley watch the load, and DDM the saved method's errors."
    chart = Chart("Drift", note)
    with chart.draw(len(loads), height=0.7 + 1.5 * len(loads), sharex=True) as panels:
        for axes, load, (meter, found) in zip(panels, loads, markers.items(), strict=True):
            daily = pd.Series(load, times).resample(clock.DAY).mean()
            axes.plot(daily, color="#212529", linewidth=0.9, marker="." if len(daily) < 9 else "")
            for row, (name, at) in enumerate(found.items()):
                heights, place = np.full(len(at), 0.95 - 0.1 * row), axes.get_xaxis_transform()
                axes.plot(times[at], heights, "|", color=f"C{row}", label=name, transform=place)
            axes.set_title(f"meter {meter}", loc="left", fontsize=10)
            axes.set_ylabel("kW")
        forecast_charts.shorten_dates(panels[-1])
        forecast_charts.label_forecasts(panels, "local time")
    return chart
