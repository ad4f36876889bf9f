"""The words and tables of a forecast report, from its metrics."""

import numpy as np

from meterax.common.data.weather import TEMPERATURE
from meterax.experiments.report.page import Metrics, Table, counted, number
from meterax.forecasting.networks.baselines import REFERENCE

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
    winner, second, *_ = forecast_ranking(metrics)
    ratio, next_ratio = (
        metrics["methods"][name]["scores"]["rmse_ratio"] for name in (winner, second)
    )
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
    interval = f"{1 - ratio['high']:.1%} to {1 - ratio['low']:.1%}"
    return f"{winner} is best: for the median household {lead} (95% interval {interval})."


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
        interval = f"{number(ratio['low'])}–{number(ratio['high'])}"
        rows.append([name, number(ratio["median"]), interval, *others])
    zeros = number(metrics["methods"][REFERENCE][group]["zero_share"]["mean"], "{:.1%}")
    note = (
        "The RMSE ratio is a household's RMSE divided by that of its seven-day mean; the interval "
        f"is a bootstrap over households. MAPE leaves out readings of zero ({zeros}); MAAPE, in "
        "radians, keeps them. CRPS is twice the mean pinball loss of the nine deciles, and pinball "
        "the mean of q10 and q90. Coverage is the share of readings from q10 to q90, ideally 0.8."
    )
    columns = ["method", "RMSE ratio", "95% interval", *(name for name, _ in _COLUMNS.values())]
    return Table(title, columns, rows, note, best=0)


def seed_table(metrics: Metrics) -> list[Table]:
    """Best, average and worst seed in the papers' units, if there are several."""
    rows = []
    for name, method in metrics["methods"].items():
        scores = [seed["scores"] for seed in method.get("seeds", [method])]
        pairs = np.array(sorted((s["nrmse"]["mean"], s["mape"]["mean"]) for s in scores))
        shown = (pairs[0], pairs.mean(0), pairs[-1])
        rows.append(
            [
                name,
                *(f"{number(mape, '{:.1f}')} / {number(rmse, '{:.4f}')}" for rmse, mape in shown),
            ]
        )
    several = any(len(method.get("seeds", ())) > 1 for method in metrics["methods"].values())
    note = (
        "Means over households of MAPE in % / RMSE as a share of the home's range. "
        "Seeds are ranked by RMSE."
    )
    return [Table("Seeds", ["method", "best", "average", "worst"], rows, note)] * several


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
            mean(seeds, "bytes", 1e6),
            mean(seeds, "seconds"),
        ]
        for name, method in metrics["methods"].items()
        if (seeds := method.get("seeds")) and "bytes" in seeds[0]
    ]
    columns = ["method", "client updates", "not finite", "lost", "messages", "MB", "seconds"]
    note = (
        "Means over seeds. Messages are those of training and clustering, in both directions; "
        "validation is not counted. A private method's counts are expected ones. "
        "Seconds include compilation, and start again at a --resume."
    )
    return [Table("Cost of training", columns, rows, note)] * bool(rows)
