"""Makes the verdict, tables and charts of a forecast report."""

import collections
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.weather import TEMPERATURE
from meterax.common.readers.options import counted
from meterax.experiments.runs.report import (
    COVERAGE,
    MAE,
    MAPE,
    RMSE,
    RMSE_RATIO,
    Chart,
    Column,
    Metrics,
    Table,
    crop_diverged,
    draw_forecast,
    interval,
    label_panels,
    number,
    ranking,
    score_table,
    shortened,
)
from meterax.experiments.runs.scoreboard import Entry, Scoreboard, Standing
from meterax.forecasting.networks.baselines import REFERENCE
from meterax.forecasting.scoring import Backtest

_MOST_GROUPS, _MOST_PAIRS, _MOST_SUMS = 20, 30, 4
_EXAMPLE_DAYS, _MOST_EXAMPLE_POINTS = 5, 2000
_MOST_ZEROS = 0.05
_PINBALL = Column("pinball", "pinball kW", "{:.3g}", 0)
_INTERVAL = Column("interval", "95% over homes")


def by_headline(metrics: Metrics) -> list[str]:
    return ranking({name: headline(x) for name, x in metrics["methods"].items()}, "median")


def forecast_verdict(metrics: Metrics, standing: Standing) -> str:
    """Says which method won or tied, and by how much it beats the seven-day mean."""
    winner, second, *_ = by_headline(metrics)
    ratio, next_ratio = (headline(metrics["methods"][name]) for name in (winner, second))
    if np.isnan(ratio["median"]):
        return "The seven-day mean makes no error on these readings, so methods cannot be ranked."
    if winner == REFERENCE:
        behind = next_ratio["median"] - 1
        return (
            f"No method beats the seven-day mean. The next best is {second}, {behind:.1%} behind."
        )
    lead = f"its RMSE is {1 - ratio['median']:.1%} below the seven-day mean's"
    if metrics["households"] == 1:
        return f"{standing}: {lead}."
    honest = "honest " * bool(metrics["faulty"])
    span = f"{1 - ratio['high']:.1%} to {1 - ratio['low']:.1%}"
    return f"{standing}: for the median {honest}household {lead} (95% over homes: {span})."


def totals_verdict(metrics: Metrics) -> str:
    """Says how well the saved model forecasts the sums, if there are any."""
    sums = pd.DataFrame(metrics["totals"].get(metrics["model"], {})).T
    if sums.empty or np.isnan(ratio := sums.rmse_ratio.median()):
        return ""
    which = f"the median of {len(sums)} sums" if len(sums) > 1 else f"the sum '{sums.index[0]}'"
    change = f"{abs(1 - ratio):.1%} {'below' if ratio < 1 else 'above'}"
    return (
        f"For {which}, the RMSE of {metrics['model']} is {change} the seven-day mean's. "
        "On single meters, "
    )


def covariates_caveat(metrics: Metrics) -> str:
    if not (known := metrics["known_covariates"]):
        return ""
    names = ", ".join(dict.fromkeys(name for names in known.values() for name in names))
    what = f"measured weather ({names})" if TEMPERATURE in names else f"the measured {names}"
    return (
        f" The backtest of {', '.join(known)} used {what} of the time that it forecast. "
        "In daily use there is only a forecast of that, so expect larger errors."
    )


def score_tables(metrics: Metrics, tied: Collection[str]) -> list[Table]:
    """Makes a table for each group of households. In the first, the `tied` methods are bold."""
    count, honest, new = (metrics[f"{kind}households"] for kind in ("", "honest_", "new_"))
    titles = {
        "honest_households": honest and f"On the {counted(honest, 'honest household')}",
        "scores": "Test scores" + f", median of {count} households" * (count > 1),
        "new_households": new and f"On {counted(new, 'household')} never trained on",
    }
    first, *others = ((group, title) for group, title in titles.items() if title)
    return [_scores(metrics, *first, tied), *(_scores(metrics, *other) for other in others)]


def _scores(metrics: Metrics, group: str, title: str, tied: Collection[str] = ()) -> Table:
    scores = {}
    for name, method in metrics["methods"].items():
        ratio = method[group]["rmse_ratio"]
        medians = {key: summary["median"] for key, summary in method[group].items()}
        scores[name] = medians | {"interval": interval(ratio), "worst": ratio["worst_tenth"]}
    zeros = metrics["methods"][REFERENCE][group]["zero_share"]["mean"]
    # MAAPE equals MAPE for small errors, and is bounded for large ones.
    sound = zeros < _MOST_ZEROS and scores[REFERENCE]["mape"] <= 200 * scores[REFERENCE]["maape"]
    of_mape = f"MAPE leaves out readings of zero ({zeros:.1%}); MAAPE, in radians, keeps them."
    of_mape = of_mape if sound else "Readings near zero make MAPE meaningless. MAAPE is in radians."
    note = (
        "The RMSE ratio is a household's RMSE divided by that of its seven-day mean, averaged over "
        "any seeds. Its 95% interval is a bootstrap over the homes, and says nothing of other "
        "seeds. The worst tenth is the mean of the highest ratios. "
        f"{of_mape} CRPS is twice the mean pinball loss of the nine deciles, and pinball "
        "the mean of q10 and q90. Coverage is the share of readings from q10 to q90, ideally 0.8."
    )
    ratios = RMSE_RATIO, _INTERVAL, Column("worst", "worst tenth", ideal=0)
    of_mean = RMSE, MAE, *[MAPE] * bool(sound), Column("maape", "MAAPE", ideal=0)
    of_median = Column("median_mae", "q50's MAE", "{:.4g}", 0)
    of_quantiles = of_median, Column("crps", "CRPS kW", "{:.3g}", 0), _PINBALL, COVERAGE
    columns = [*ratios, *of_mean, *of_quantiles]
    return score_table(title, scores, columns, note, rank_by="rmse_ratio", tied=tied)


def significance_table(metrics: Metrics) -> Table:
    note = (
        "Numbers of households, by the Diebold-Mariano test of squared errors at the 5% level, "
        "for the first seed."
    )
    columns = [Column(key, key, "{}") for key in ("better", "undecided", "worse")]
    title = f"Where {metrics['model']} differs by more than chance"
    return score_table(title, metrics["diebold_mariano"], columns, note, first="against")


def totals_table(metrics: Metrics) -> list[Table]:
    """Scores every method on the first group, and the saved one on the others."""
    if not (totals := metrics["totals"]):
        return []
    first, *others = totals[metrics["model"]]
    shown = [(first, label) for label in metrics["methods"]]
    shown += [(group, metrics["model"]) for group in others[:_MOST_GROUPS]]
    columns = Column("meters", "meters", "{}"), RMSE_RATIO, RMSE, MAE, _PINBALL, COVERAGE
    rows = [
        [group, label, *(number(totals[label][group][x.key], x.form) for x in columns)]
        for group, label in shown
    ]
    note = (
        "For the first seed; metrics.json has every group and method. An interval is scored if "
        "nine tenths of the group's meters were read, and on those meters alone."
    )
    return [Table("Sums of meters", ["group", "method", *(x.heading for x in columns)], rows, note)]


def day_table(metrics: Metrics) -> list[Table]:
    """Scores the peaks, the energies and the overloads of a backtest with samples."""
    if not (days := metrics.get("days")):
        return []
    *sums, meters = days
    columns = [
        Column("days", "days", "{:,.0f}"),
        Column("peak_crps", "peak CRPS kW", "{:.3g}"),
        Column("peak_coverage", "coverage"),
        Column("kwh_crps", "energy CRPS kWh", "{:.3g}"),
        Column("kwh_coverage", "coverage"),
    ]
    note = (
        "Means over the days that were read whole; days.csv has each. Coverage is the share of "
        "days from q10 to q90, ideally 0.8."
    )
    if any("brier" in scores for scores in days.values()):
        counts = "overloads", "expected", "flagged", "false_alarms"
        columns += [Column(key, key.replace("_", " "), "{:,.0f}") for key in counts]
        columns.append(Column("brier", "Brier"))
        note += (
            " An overload is a day above the rating, and it is flagged if its chance was a half or "
            "more. The Brier score is the mean squared error of that chance."
        )
    shown = {name: days[name] for name in (*sums[:_MOST_GROUPS], meters)}
    return [score_table("Peak and energy of a day", shown, columns, note, first="of")]


def seed_table(metrics: Metrics, tied: Collection[str]) -> list[Table]:
    """Shows the headline score of several seeds, and the papers' best, average and worst."""
    rows, cases = {}, ("best", "average", "worst")
    for name, method in metrics["methods"].items():
        scores = [seed["scores"] for seed in method.get("seeds", [method])]
        pairs = np.array(sorted((s["nrmse"]["mean"], s["mape"]["mean"]) for s in scores))
        papers = (
            f"{number(mape, '{:.1f}')} / {number(rmse, '{:.4f}')}"
            for rmse, mape in (pairs[0], pairs.mean(0), pairs[-1])
        )
        found = method.get("over_seeds") or {"mean": headline(method)["median"]}
        rows[name] = {"rmse_ratio": found["mean"], **dict(zip(cases, papers, strict=True))}
        rows[name]["interval"] = interval(found) if "low" in found else None
    several = any("over_seeds" in method for method in metrics["methods"].values())
    note = (
        "The RMSE ratio is the mean over seeds of the median household's. Its 95% interval is "
        "Student's over the seeds, and says nothing of other homes. For the best, the average and "
        "the worst seed, the means over households of MAPE in % / RMSE as a share of the home's "
        "range follow."
    )
    columns = [RMSE_RATIO, Column("interval", "95% over seeds"), *(Column(x, x) for x in cases)]
    return [score_table("Seeds", rows, columns, note, "rmse_ratio", tied=tied)] * several


def pair_table(metrics: Metrics) -> list[Table]:
    pairs = metrics["pairwise"]
    rows = {
        f"{x['method']} ÷ {x['other']}": x | {"interval": interval(x)} for x in pairs[:_MOST_PAIRS]
    }
    note = (
        "The ratio is the median over households, of RMSE averaged over seeds. The effect is the "
        "rank-biserial correlation, −1 if the first is better in every household. p is Wilcoxon's, "
        f"with Holm's correction for all {len(pairs)} pairs of comparisons.csv. It takes the "
        "households as independent, and does not cover the luck of the seeds."
    )
    tests = Column("effect", "effect", "{:+.2f}"), Column("p_holm", "p", "{:.2g}")
    columns = [Column("ratio", "RMSE ratio"), _INTERVAL, *tests]
    table = score_table("Methods in pairs", rows, columns, note, first="pair")
    return [table] if metrics["households"] > 1 else []


def spread_chart(board: Scoreboard, metrics: Metrics) -> Chart:
    chart = Chart(
        "Spread over households",
        "Boxes hold the middle half of the households, and whiskers the middle 90%. "
        "Left of the line, a method beats the seven-day mean.",
    )
    labels = [label for label in reversed(by_headline(metrics)) if label != REFERENCE]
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
    """Draws the calibration of the methods that give more than a band."""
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
            draw_forecast(
                axes, f"meter {shortened(readings.meters[row])}", times, actual[shown], *made
            )
        label_panels(panels)
    return chart


def totals_chart(totals: pd.DataFrame, label: str) -> Chart:
    note = (
        "The days with the median and the largest RMSE. A sum is drawn where every one of its "
        "meters was read."
    )
    chart, groups = Chart(f"Sums forecast by {label}", note), totals.group.unique()[:_MOST_SUMS]
    with chart.draw(len(groups), 2, 0.6 + 2.0 * len(groups), sharey="row") as panels:
        for pair, group in zip(panels.reshape(-1, 2), groups, strict=True):
            own = totals[totals.group == group]
            times = pd.DatetimeIndex(own.time).tz_localize(None)
            errors = ((own.kw - own.actual_kw) ** 2).groupby(times.normalize()).mean()
            ranked = (errors.dropna() if errors.count() else errors).sort_values().index
            days = {"typical": ranked[(len(ranked) - 1) // 2], "worst": ranked[-1]}
            for axes, (kind, day) in zip(pair, days.items(), strict=True):
                rows = own[shown := times.normalize() == day]
                values = (rows[name].to_numpy() for name in ("actual_kw", "kw", "q10", "q90"))
                size = counted(int(rows.meters.max()), "meter")
                title = f"{shortened(group, 18)}, {size}: {kind} day, {day:%Y-%m-%d}"
                draw_forecast(axes, title, (times[shown] - day) / pd.Timedelta("1h"), *values)
                axes.set_xticks(range(0, 25, 6))
        panels[-2].set_xlabel("hour of the day")
        label_panels(panels, "hour of the day")
    return chart


def bytes_chart(curves: pd.DataFrame, metrics: Metrics) -> list[Chart]:
    """Draws the error against the bytes sent, for the methods that send any."""
    curves = curves[curves.bytes_up.fillna(0) > 0]
    if curves.empty:
        return []
    note = "What the homes sent to the server, as means over seeds. Test errors have 95% intervals."
    chart = Chart("Error against bytes sent", note)
    with chart.draw(columns=2, height=3.8) as (during, after):
        for row, (label, own) in enumerate(curves.groupby("method", sort=False)):
            mean = own.groupby("round")[["bytes_up", "validation_loss"]].mean().astype(float)
            ratio, sent = headline(metrics["methods"][label]), mean.bytes_up / 1e6
            during.plot(sent, mean.validation_loss, marker=".", color=f"C{row}", label=label)
            after.plot([sent.iloc[-1]] * 2, [ratio["low"], ratio["high"]], color=f"C{row}")
            after.plot(sent.iloc[-1], ratio["median"], "o", color=f"C{row}")
        crop_diverged(during)
        after.axhline(1, color="#495057", linewidth=1)
        during.set(xlabel="MB sent", ylabel="validation loss (scaled, no unit)")
        after.set(xlabel="MB sent in all", ylabel="test RMSE ÷ the seven-day mean's")
        for axes in (during, after):
            axes.set_xlim(0, 1.05 * curves.bytes_up.max() / 1e6)
        during.figure.legend(loc="outside lower center", ncols=2)
    return [chart]


def sweep_charts(metrics: Metrics) -> list[Chart]:
    """Draws a chart for each number that entries of `--method` set, as `fedavg:cohort=8` does."""
    own = {label: label.split(":") for label in metrics["settings"]}
    charts = []
    for name in dict.fromkeys(pair.split("=")[0] for parts in own.values() for pair in parts[1:]):
        lines: dict[str, dict[float, Metrics]] = collections.defaultdict(dict)
        for label, parts in own.items():
            rest = ":".join(part for part in parts if not part.startswith(f"{name}="))
            if type(value := metrics["settings"][label].get(name)) in (int, float):
                lines[rest][value] = headline(metrics["methods"][label])
        if swept := {line: points for line, points in lines.items() if len(points) > 1}:
            charts.append(_sweep(name, swept))
    return charts


def headline(method: Metrics) -> Metrics:
    """Returns the summary of its RMSE ratio: over the honest households, if some are not."""
    return method.get("honest_households", method["scores"])["rmse_ratio"]


def _sweep(name: str, lines: Mapping[str, Mapping[float, Metrics]]) -> Chart:
    """An infinite value, such as an ε that is no privacy, is drawn as a level."""
    name = "ε" if name == "epsilon" else name
    chart = Chart(f"Accuracy against {name}", "Medians over households, with 95% intervals.")
    ticks = sorted({value for points in lines.values() for value in points} - {np.inf})
    with chart.draw(height=3.2) as (axes,):
        for row, (line, points) in enumerate(lines.items()):
            table, color = pd.DataFrame(points).T.sort_index(), f"C{row}"
            if np.inf in table.index:
                level = table["median"][np.inf]
                axes.axhline(level, color=color, linestyle="--", label=f"{line}, not private")
            table = table[table.index < np.inf]
            axes.plot(table["median"], marker="o", color=color, label=line)
            axes.fill_between(table.index, table.low, table.high, color=color, alpha=0.15)
        axes.axhline(1, color="#495057", linewidth=1, label="seven-day mean")
        axes.set(xscale="log" if ticks[-1] > 4 * ticks[0] > 0 else "linear", ylabel="RMSE ratio")
        axes.set_xlabel(name + " (smaller is more private)" * (name == "ε"))
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
        axes.legend()
    return chart
