"""Repeats the papers' experiments, and prints each claim beside what was measured.

  python benchmarks/reproduce.py DATA_FOLDER [NAME ...] [--published] [--out=runs/reproductions]

DATA_FOLDER holds the files of docs/datasets.md. The names are those of reproductions.toml, and by
default all of them run. A run that has finished is not repeated, and one that was stopped goes on.
With --published, the flagfiles keep the papers' sizes and all their methods, for an accelerator.
"""

import argparse
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

EXPERIMENTS = tomllib.loads(Path(__file__).with_name("reproductions.toml").read_text("utf-8"))
FLAGFILES = Path(__file__).parents[1] / "experiments/flags"
SMALLER = "# The rest makes it smaller than published"
COLUMNS = "Claim", "Published", "Here", "Spread", "Others", "Verdict", "Name"

# Claims name a method without the sizes that a flagfile gives it.
SIZES = re.compile(r":(units|depth|blocks)=\w+")
_BASELINES = "persistence yesterday weekly_mean repeat linear cubic pchip always_off trivial"


class Measured(NamedTuple):
    """Holds a method's mean error over its seeds, their range, and their number."""

    mean: float
    spread: float
    seeds: int


def verdict(method: Measured, rival: Measured, baseline: float, within: float = 0) -> str:
    """Judges the claim that `method` beats `rival`, or is at most the share `within` behind it."""
    lead, spread = rival.mean * (1 + within) - method.mean, max(method.spread, rival.spread)
    if method.mean >= baseline:
        return "No better than the baseline"
    if method.seeds < 3:
        return "Open with one seed"
    if abs(lead) <= spread:
        return "Undecided"
    return "Reproduces" if lead > 0 else "Does not reproduce"


def flags_of(flagfile: str, published: bool) -> list[str]:
    text = (FLAGFILES / f"{flagfile}.txt").read_text("utf-8")
    lines = (text.partition(SMALLER)[0] if published else text).splitlines()
    return [line for line in lines if line.startswith("--")]


def run(name: str, options: argparse.Namespace) -> pd.DataFrame:
    """Runs each part of an experiment, and returns the rows of all their scores.csv."""
    experiment, tables = EXPERIMENTS[name], []
    files = (x for x in ("data", "weather") if x in experiment)
    inputs = [f"--{x}={options.data / experiment[x]}.parquet" for x in files]
    for number, part in enumerate(experiment.get("parts", [{}])):
        flagfile = part.get("flagfile", experiment["flagfile"])
        out = options.out / f"{name}-{number}{'-published' * options.published}"
        flags = [*flags_of(flagfile, options.published), *part.get("flags", "").split(), *inputs]
        command = [sys.executable, "-m", "meterax.experiments.main", flagfile.split("/")[0]]
        subprocess.run([*command, *flags, f"--out={out}", "--resume"], stdout=2, check=True)
        scores = _with_seconds(pd.read_csv(out / "scores.csv"), out)
        labels = scores.method.str.replace(SIZES, "", regex=True)
        tables.append(scores.assign(method=labels + part.get("suffix", "")))
    return pd.concat(tables, ignore_index=True)


def _with_seconds(scores: pd.DataFrame, out: Path) -> pd.DataFrame:
    """Adds the time of each federated training, without its compilation."""
    methods = json.loads((out / "metrics.json").read_bytes())["methods"]
    seconds = {
        (label, seed["seed"]): seed["updates"] / seed["updates_per_second"]
        for label, found in methods.items()
        for seed in found.get("seeds", ())
        if seed.get("updates_per_second")
    }
    keys = zip(scores.method, scores.seed, strict=True)
    return scores.assign(seconds=[seconds.get(key, 0.0) for key in keys])


def row(name: str, claim: dict[str, Any], scores: pd.DataFrame, smaller: bool) -> list[str]:
    """Every method is scored on the homes of the claim's own, as a mean over them."""

    def rows(side: str) -> pd.DataFrame:
        label, _, where = side.partition(" where ")
        own = scores[scores.method == label]
        return own.query(where) if (where := where or claim.get("where")) else own

    def measure(side: str) -> Measured:
        found = rows(side)
        found = found[found.meter.isin(rows(claim["method"]).meter)]
        if found.empty:
            raise ValueError(f"{name} has no scores of {side}.")
        seeds = found.groupby("seed", dropna=False)[claim["score"]].mean() * claim.get("times", 1)
        return Measured(seeds.mean(), seeds.max() - seeds.min(), len(seeds))

    method, rival = measure(claim["method"]), measure(claim["rival"])
    trivial = {x: measure(x).mean for x in _BASELINES.split() if len(rows(x))}
    best = claim.get("baseline") or min(trivial, key=trivial.__getitem__)
    # Not training is always quickest, which says nothing against a claim about time.
    found = verdict(method, rival, trivial[best] or float("inf"), claim.get("within", 0))
    if "published" not in claim:
        found = {"Reproduces": "Better", "Does not reproduce": "Worse"}.get(found, found)
    others = {text: measure(side).mean for text, side in claim.get("also", {}).items()}
    others[f"`{best}`"] = trivial[best]
    digits = claim.get("digits", 3)
    return [
        claim["claim"],
        claim.get("published", ""),
        f"{method.mean:.{digits}f} against {rival.mean:.{digits}f}",
        f"{max(method.spread, rival.spread):.{digits}f}" if method.seeds > 1 else "",
        ", ".join(f"{text} {error:.{digits}f}" for text, error in others.items()),
        found + ", at a smaller size" * smaller,
        f"`{name}`",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, metavar="DATA_FOLDER")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(EXPERIMENTS))
    parser.add_argument("--published", action="store_true", help="keep the papers' sizes")
    parser.add_argument("--out", type=Path, default=Path("runs/reproductions"))
    options = parser.parse_intermixed_args()
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"there is no {unknown[0]}. Choose from {', '.join(EXPERIMENTS)}.")
    table, failed = [COLUMNS, ["---"] * len(COLUMNS)], []
    for name in options.names or EXPERIMENTS:
        try:
            scores = run(name, options)
        except subprocess.CalledProcessError:  # The command has said why.
            failed.append(name)
            continue
        flagfile = EXPERIMENTS[name]["flagfile"]
        smaller = flags_of(flagfile, options.published) != flags_of(flagfile, published=True)
        table += [row(name, claim, scores, smaller) for claim in EXPERIMENTS[name]["claims"]]
    print(*(f"| {' | '.join(cells)} |" for cells in table), sep="\n")
    if failed:
        sys.exit(f"These did not run: {', '.join(failed)}")


if __name__ == "__main__":
    main()
