"""Ends a run: result files, report, and tables in the terminal."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from meterax.common.errors import name_some
from meterax.experiments import cli
from meterax.experiments.report.page import Chart, Table, render
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.tables import write_table
from meterax.experiments.runs.terminal import print_table


class Compared(Protocol):
    """Methods side by side, as frames or as streams of frames."""

    def predictions(self) -> Any: ...

    def households(self) -> Any: ...


def announce_left_out(what: str, reasons: Mapping[str, str]) -> None:
    for reason, meters in _by_reason(reasons).items():
        cli.say(f"{what} ({reason}): {name_some(meters)}")


def subject(run: RunFolder) -> str:
    data = run.facts["data"]
    kind = "simulated household" if data["simulated"] else "meter"
    return f"{data['meters']} {kind}{'s' * (data['meters'] != 1)}"


def tested(metrics: Mapping[str, Any]) -> str:
    split = metrics["split"]
    return f"tested from {split['test_from'][:10]} until {split['test_until'][:10]}"


def conclude(
    run: RunFolder,
    compared: Compared,
    metrics: Mapping[str, Any],
    title: str,
    subtitle: str,
    verdict: str,
    page: Sequence[Table | Chart],
    shown: Sequence[Table],
) -> None:
    """Writes the results, completes the run folder, and prints the tables in `shown`."""
    if run.facts["flags"].get("preset") == "quick":
        verdict += " This is a brief trial: leave out --preset=quick to judge the methods."
    write_table(compared.predictions(), run.result("predictions.parquet"))
    write_table(compared.households(), run.result("households.csv"))
    run.write_text("report.html", render(title, subtitle, verdict, page, _facts(run, metrics)))
    run.finish(metrics)
    print(subtitle)
    for table in shown:
        print_table(table)
    print(verdict)
    cli.say(f"Saved {metrics['model']} as {run.path / 'model'}. See {run.path / 'report.html'}.")


def _facts(run: RunFolder, metrics: Mapping[str, Any]) -> dict[str, str]:
    facts = {"saved model": metrics["model"]}
    if privacy := metrics.get("privacy"):
        facts["its privacy"] = "ε = {epsilon:.3f}, δ = {delta:.3g}, for each household".format(
            **privacy
        )
        if not privacy["secret_seed"]:
            facts["its privacy"] += "; but without --secret_seed, the noise can be undone"
        facts["not private"] = "this report, the scores and the predictions"
    facts |= {name.replace("_", " "): stamp for name, stamp in metrics.get("split", {}).items()}
    for key in ("not_trained", "not_scored"):
        groups = _by_reason(metrics[key]).items()
        if groups:
            facts[key.replace("_", " ")] = "; ".join(
                f"{why}: {name_some(who, 50)}" for why, who in groups
            )
    return facts | {
        "data": run.facts["flags"].get("data", "simulated"),
        "checksum": run.facts["data"]["checksum"],
        "device": "{count} × {kind}".format(**run.facts["device"]),
        "versions": ", ".join(map(" ".join, run.facts["versions"].items())),
    }


def _by_reason(reasons: Mapping[str, str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for meter, reason in reasons.items():
        groups.setdefault(reason, []).append(meter)
    return groups
