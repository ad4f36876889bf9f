"""What a paper needs of a comparison of forecasters: seeds, pairs, bytes and sweeps."""

import collections
from collections.abc import Mapping

import numpy as np
import pandas as pd

from meterax.experiments.report.charts import crop_diverged
from meterax.experiments.report.page import Chart, Metrics, Table, interval, number

_MOST_PAIRS = 30


def seed_table(metrics: Metrics) -> list[Table]:
    """If there are several: the headline score, and the papers' best, average and worst."""
    rows = []
    for name, method in metrics["methods"].items():
        scores = [seed["scores"] for seed in method.get("seeds", [method])]
        pairs = np.array(sorted((s["nrmse"]["mean"], s["mape"]["mean"]) for s in scores))
        papers = (
            f"{number(mape, '{:.1f}')} / {number(rmse, '{:.4f}')}"
            for rmse, mape in (pairs[0], pairs.mean(0), pairs[-1])
        )
        found = method.get("over_seeds") or {"mean": scores[0]["rmse_ratio"]["median"]}
        rows.append(
            [name, number(found["mean"]), interval(found) if "low" in found else "–", *papers]
        )
    several = any("over_seeds" in method for method in metrics["methods"].values())
    note = (
        "The RMSE ratio is the mean over seeds of the median household's, with Student's interval. "
        "The others are means over households of MAPE in % / RMSE as a share of the home's range."
    )
    columns = ["method", "RMSE ratio", "95% interval", "best", "average", "worst"]
    return [Table("Seeds", columns, rows, note)] * several


def pair_table(metrics: Metrics) -> list[Table]:
    pairs = metrics["pairwise"]
    rows = [
        [
            f"{x['method']} ÷ {x['other']}",
            number(x["ratio"]),
            interval(x),
            f"{x['effect']:+.2f}",
            f"{x['p_holm']:.2g}",
        ]
        for x in pairs[:_MOST_PAIRS]
    ]
    note = (
        "The ratio is the median over households, of RMSE averaged over seeds. The effect is the "
        "rank-biserial correlation, −1 if the first is better in every household. p is Wilcoxon's, "
        f"with Holm's correction for all {len(pairs)} pairs of comparisons.csv. It takes the "
        "households as independent, and does not cover the luck of the seeds."
    )
    columns = ["pair", "RMSE ratio", "95% interval", "effect", "p"]
    return [Table("Methods in pairs", columns, rows, note)] * (metrics["households"] > 1)


def bytes_chart(curves: pd.DataFrame, metrics: Metrics) -> list[Chart]:
    """Of the methods that send any."""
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
    """One for each number that tells entries of `--method` apart, such as `fedavg:cohort=8`."""
    own = {label: label.split(":") for label in metrics["settings"]}
    charts = []
    for name in dict.fromkeys(pair.split("=")[0] for parts in own.values() for pair in parts[1:]):
        lines: dict[str, dict[float, Metrics]] = collections.defaultdict(dict)
        for label, parts in own.items():
            rest = ":".join(part for part in parts if not part.startswith(f"{name}="))
            if type(value := metrics["settings"][label][name]) in (int, float):
                lines[rest][value] = headline(metrics["methods"][label])
        if swept := {line: points for line, points in lines.items() if len(points) > 1}:
            charts.append(_sweep(name, swept))
    return charts


def headline(method: Metrics) -> Metrics:
    """The summary of its RMSE ratio: over the honest households, if some are not."""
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
                axes.axhline(
                    table["median"][np.inf],
                    color=color,
                    linestyle="--",
                    label=f"{line}, not private",
                )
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
