"""benchmarks/reproduce.py: its verdicts, its table, and that its claims name what its runs make."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
BASELINES = "repeat", "borrowed_shapes", "weekly_mean"
script = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks/reproduce.py")))


@pytest.mark.parametrize(
    ("method", "rival", "within", "said"),
    [
        ((1.0, 0.05, 3), (1.1, 0.02, 3), 0, "Reproduces"),
        ((1.0, 0.05, 3), (1.1, 0.11, 3), 0, "Undecided"),
        ((1.0, 0.05, 3), (0.9, 0.02, 3), 0, "Does not reproduce"),
        ((1.0, 0.01, 3), (0.98, 0.01, 3), 0.05, "Reproduces"),
        ((1.0, 0.0, 1), (1.5, 0.0, 1), 0, "Open with one seed"),
        ((2.0, 0.01, 3), (3.0, 0.01, 3), 0, "No better than the baseline"),
    ],
)
def test_a_claim_reproduces_only_beyond_the_seeds_and_the_baseline(method, rival, within, said):
    assert script.verdict(script.Measured(*method), script.Measured(*rival), 2.0, within) == said


def test_a_row_compares_on_the_same_homes_and_shows_the_best_baseline():
    rows = [("a", s, m, m == 2, 1 + s / 100) for s in range(3) for m in (1, 2)]
    rows += [("b", s, m, False, 9.0 if m == 1 else 1.5) for s in range(3) for m in (1, 2)]
    rows += [("yesterday", None, 2, False, 3.0), ("weekly_mean", None, 2, False, 2.0)]
    scores = pd.DataFrame(rows, columns=["method", "seed", "meter", "new", "rmse"])
    claim = {"claim": "C", "method": "a where new", "rival": "b", "score": "rmse", "digits": 2}
    made = script.row("name", claim, scores, smaller=False)
    assert made == ["C", "", "1.01 against 1.50", "0.02", "`weekly_mean` 2.00", "Better", "`name`"]


def test_published_keeps_the_papers_sizes():
    small, full = (script.flags_of("mutual/zhu_ablation", x) for x in (False, True))
    assert "--units=16" in small and "--units=16" not in full and "--preset=paper" in full


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("name", script.EXPERIMENTS)
def test_every_claim_names_methods_of_its_runs(name, published):
    experiment, labels = script.EXPERIMENTS[name], {"ridge", "tmaml unadapted", *BASELINES}
    for part in experiment.get("parts", [{}]):
        flags = script.flags_of(part.get("flagfile", experiment["flagfile"]), published)
        *_, methods = (x for x in flags + part.get("flags", "").split() if "--method=" in x)
        methods = script.SIZES.sub("", methods.removeprefix("--method=")).split(",")
        labels |= {method + part.get("suffix", "") for method in methods}
    for claim in experiment["claims"]:
        sides = claim["method"], claim["rival"], *claim.get("also", {}).values()
        assert {side.partition(" where ")[0] for side in sides} <= labels
