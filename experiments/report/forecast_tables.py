"""The words and tables of a forecast report, from its metrics."""

import numpy as np

from meterax.common.data.weather import TEMPERATURE
from meterax.experiments.report.page import Metrics, Table, counted, interval, number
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
