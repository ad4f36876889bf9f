"""Makes the verdict and the comparisons of a forecast report: scores, seeds, pairs and sweeps."""

import collections
from collections.abc import Mapping

import numpy as np
import pandas as pd

from meterax.common.data.weather import TEMPERATURE
from meterax.experiments.report.page import (
    Chart,
    Metrics,
    Table,
    counted,
    crop_diverged,
    interval,
    number,
)
from meterax.forecasting.networks.baselines import REFERENCE

_MOST_GROUPS = 20
_COLUMNS = {
    "rmse": ("RMSE kW", "{:.4g}"),
    "mae": ("MAE kW", "{:.4g}"),
    "mape": ("MAPE %", "{:.1f}"),
    "maape": ("MAAPE", "{:.3f}"),
    "median_mae": ("q50's MAE", "{:.4g}"),
    "crps": ("CRPS kW", "{:.3g}"),
    "pinball": ("pinball kW", "{:.3g}"),
    "coverage_80": ("coverage", "{:.3f}"),
}
_MOST_PAIRS = 30


def forecast_ranking(metrics: Metrics, group: str = "scores") -> list[str]:
    """The methods, lowest median RMSE ratio first."""
    ratios = {
        name: found[group]["rmse_ratio"]["median"] for name, found in metrics["methods"].items()
    }
    return sorted(ratios, key=lambda name: np.nan_to_num(ratios[name], nan=np.inf))


def forecast_verdict(metrics: Metrics) -> str:
    """Which method won, and by how much."""
    group, honest = ("honest_households", "honest ") if metrics["faulty"] else ("scores", "")
    winner, second, *_ = forecast_ranking(metrics, group)
    ratio, next_ratio = (metrics["methods"][name][group]["rmse_ratio"] for name in (winner, second))
    if np.isnan(ratio["median"]):
        return "The seven-day mean makes no error on these readings, so methods cannot be ranked."
    if winner == REFERENCE:
        behind = next_ratio["median"] - 1
        return (
            f"No method beats the seven-day mean. The next best is {second}, {behind:.1%} behind."
        )
    lead = f"its RMSE is {1 - ratio['median']:.1%} below the seven-day mean's"
    if metrics["households"] == 1:
        return f"{winner} is best: {lead}."
    span = f"{1 - ratio['high']:.1%} to {1 - ratio['low']:.1%}"
    return f"{winner} is best: for the median {honest}household {lead} (95% interval {span})."


def covariates_caveat(metrics: Metrics) -> str:
    if not (known := metrics["known_covariates"]):
        return ""
    names = ", ".join(dict.fromkeys(name for names in known.values() for name in names))
    what = f"measured weather ({names})" if TEMPERATURE in names else f"the measured {names}"
    return (
        f" The backtest of {', '.join(known)} used {what} of the time that it forecast. "
        "In daily use there is only a forecast of that, so expect larger errors."
    )


def score_tables(metrics: Metrics) -> list[Table]:
    several = f", median of {metrics['households']} households" * (metrics["households"] > 1)
    tables = [_scores(metrics, "scores", f"Test scores{several}")]
    if count := metrics["honest_households"]:
        tables.insert(
            0, _scores(metrics, "honest_households", f"On the {counted(count, 'honest household')}")
        )
    if count := metrics["new_households"]:
        tables.append(
            _scores(metrics, "new_households", f"On {counted(count, 'household')} never trained on")
        )
    return tables


def _scores(metrics: Metrics, group: str, title: str) -> Table:
    rows = []
    for name in forecast_ranking(metrics, group):
        scores = metrics["methods"][name][group]
        ratio = scores["rmse_ratio"]
        others = (number(scores[key]["median"], form) for key, (_, form) in _COLUMNS.items())
        rows.append(
            [name, number(ratio["median"]), interval(ratio), number(ratio["worst_tenth"]), *others]
        )
    zeros = number(metrics["methods"][REFERENCE][group]["zero_share"]["mean"], "{:.1%}")
    note = (
        "The RMSE ratio is a household's RMSE divided by that of its seven-day mean; the interval "
        "is a bootstrap over households, and the worst tenth is the mean of the highest ratios. "
        f"MAPE leaves out readings of zero ({zeros}); MAAPE, in "
        "radians, keeps them. CRPS is twice the mean pinball loss of the nine deciles, and pinball "
        "the mean of q10 and q90. Coverage is the share of readings from q10 to q90, ideally 0.8."
    )
    columns = [
        "method",
        "RMSE ratio",
        "95% interval",
        "worst tenth",
        *(name for name, _ in _COLUMNS.values()),
    ]
    return Table(title, columns, rows, note, best=0)


def significance_table(metrics: Metrics) -> Table:
    rows = [
        [other, *map(str, found.values())] for other, found in metrics["diebold_mariano"].items()
    ]
    note = (
        "Numbers of households, by the Diebold-Mariano test of squared errors at the 5% level, "
        "for the first seed."
    )
    columns = ["against", "better", "undecided", "worse"]
    return Table(f"Where {metrics['model']} differs by more than chance", columns, rows, note)


def traffic_table(metrics: Metrics) -> list[Table]:
    """For a run on the federated engine."""

    def mean(seeds: list[Metrics], key: str, unit: float = 1) -> str:
        return f"{np.mean([seed[key] for seed in seeds]) / unit:,.{int(unit > 1)}f}"

    keys = ("updates", "dropped", "lost", "messages")
    rows = [
        [
            name,
            *(mean(seeds, key) for key in keys),
            *(mean(seeds, key, 1e6) for key in ("bytes_down", "bytes_up")),
            mean(seeds, "seconds"),
        ]
        for name, method in metrics["methods"].items()
        if (seeds := method.get("seeds")) and "bytes" in seeds[0]
    ]
    columns = [
        "method",
        "client updates",
        "not finite",
        "lost",
        "messages",
        "MB down",
        "MB up",
        "seconds",
    ]
    note = (
        "Means over seeds. Messages are those of training and clustering, in both directions; "
        "validation is not counted. A private method's counts are expected ones. "
        "Seconds include compilation, and start again at a --resume."
    )
    return [Table("Cost of training", columns, rows, note)] * bool(rows)


def totals_table(metrics: Metrics) -> list[Table]:
    """Every method on the first group, and the saved one on the others."""
    if not (totals := metrics["totals"]):
        return []
    first, *others = totals[metrics["model"]]
    shown = [(first, label) for label in metrics["methods"]]
    shown += [(group, metrics["model"]) for group in others[:_MOST_GROUPS]]
    names, rows = ("rmse", "mae", "pinball", "coverage_80"), []
    for group, label in shown:
        found = totals[label][group]
        scores = (number(found[name], _COLUMNS[name][1]) for name in names)
        rows.append([group, label, str(found["meters"]), number(found["rmse_ratio"]), *scores])
    note = (
        "For the first seed; metrics.json has every group and method. An interval is scored if "
        "nine tenths of the group's meters were read, and on those meters alone."
    )
    columns = ["group", "method", "meters", "RMSE ratio", *(_COLUMNS[name][0] for name in names)]
    return [Table("Sums of meters", columns, rows, note)]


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
            if type(value := metrics["settings"][label].get(name)) in (int, float):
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
