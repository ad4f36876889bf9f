"""The guide's study, at a small size: faults, seeds, pairs, and the files for pandas and LaTeX."""

import contextlib
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from meterax.experiments.main import main
from meterax.experiments.runs.outputs import write_table
from meterax.experiments.runs.report import (
    COVERAGE,
    MAE,
    RMSE_RATIO,
    SECONDS,
    Shown,
    Table,
    latex,
    score_table,
)
from meterax.experiments.runs.scoreboard import Scoreboard
from meterax.synthetic import Simulation, simulate

MEDIAN, MEAN = "fedavg:aggregator=median:compress=topk", "fedavg:cohort=5"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_table(simulate(Simulation(10, 21, "3h")).to_pandas(), folder / "homes.csv")
    small = (
        "--step=3h --architecture=fcn --units=8 --preset=quick --rounds=80 --cohort=10 --seeds=2"
    )
    flags = "--flagfile=experiments/flags/federated/robust_study.txt", *small.split()
    files = f"--data={folder / 'homes.csv'}", f"--out={folder / 'runs/study'}"
    with contextlib.chdir(Path(__file__).parents[2]):
        assert main(["federated", *flags, *files, f"--method={MEDIAN},{MEAN}"]) == 0
    return folder / "runs/study"


@pytest.fixture(scope="module")
def metrics(run):
    return json.loads((run / "metrics.json").read_text())


def test_the_headline_is_over_honest_homes_and_seeds_and_follows_from_the_scores(run, metrics):
    scores = pd.read_csv(run / "scores.csv").query("method == @MEDIAN")
    assert len(scores) == 2 * 10 and (len(metrics["faulty"]), metrics["honest_households"]) == (
        2,
        8,
    )
    by_seed = scores[~scores.meter.isin(metrics["faulty"])].groupby("seed").rmse_ratio.median()
    found = metrics["methods"][MEDIAN]["over_seeds"]
    assert found["mean"] == pytest.approx(by_seed.mean(), rel=1e-5)
    assert found["high"] - found["mean"] == pytest.approx(12.706 * by_seed.sem(), rel=1e-2)
    worst = scores.groupby("meter").rmse_ratio.mean().max()
    assert metrics["methods"][MEDIAN]["scores"]["rmse_ratio"]["worst_tenth"] == pytest.approx(
        worst, rel=1e-5
    )


def test_the_median_withstands_what_ruins_the_mean(run):
    pairs = pd.read_csv(run / "comparisons.csv")
    assert len(pairs) == 10 and (pairs.p_holm >= pairs.p).all()
    first = pairs.iloc[0]
    assert (first.method, first.other, first.households) == (MEDIAN, MEAN, 8)
    assert first.high < 1 and first.effect < -0.8


def test_the_curves_add_up_to_the_bytes_sent(run, metrics):
    curves = pd.read_csv(run / "curves.csv").query("method == @MEDIAN and seed == 1")
    facts = metrics["methods"][MEDIAN]["seeds"][1]
    assert curves["round"].tolist() == list(range(10, 81, 10))
    assert curves.bytes_up.iloc[-1] == facts["bytes_up"] < facts["bytes_down"] / 10
    assert np.isfinite(curves[["training_loss", "validation_loss"]]).all(axis=None)
    page = (run / "report.html").read_text()
    assert "Error against bytes sent" in page and "Methods in pairs" in page


def test_the_guides_code_reads_the_run(run):
    guide = (Path(__file__).parents[2] / "docs/algorithms.md").read_text(encoding="utf-8")
    with contextlib.chdir(run.parents[1]):
        exec(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1], found := {})
    assert set(found["by_seed"].index) == {(x, seed) for x in (MEDIAN, MEAN) for seed in (0, 1)}


def test_latex_escapes_names(run):
    assert re.search(r"weekly\\_mean}? &", (run / "table.tex").read_text())
    made = latex(Table("T", ["a%", "b"], [[r"x_&{\~", "1–2"]], "Of\nb.", best={(0, 1)}))
    assert r"x\_\&\{\textbackslash{}\textasciitilde{} & \textbf{1--2} \\" in made
    assert r"a\% & b" in made and made.startswith("% T. Of b.\n\\begin")


def test_each_interval_is_exported_under_its_own_heading(run, metrics):
    scores, seeds, pairs = ((run / f"{x}.tex").read_text() for x in ("table", "seeds", "pairs"))
    method = metrics["methods"][MEDIAN]
    over_homes, over_seeds = method["honest_households"]["rmse_ratio"], method["over_seeds"]
    assert r"95\% over homes" in scores and "{low:.3f}--{high:.3f}".format(**over_homes) in scores
    assert r"95\% over seeds" in seeds and "{low:.3f}--{high:.3f}".format(**over_seeds) in seeds
    assert pairs.count(r"$\div$") == 10 and (scores + seeds + pairs).isascii()


def test_each_column_has_its_own_best():
    scores = {
        "a": {"rmse_ratio": 0.95, "mae": 1.00001, "coverage_80": 0.79, "seconds": 1},
        "b": {"rmse_ratio": 0.90, "mae": 1.0, "coverage_80": 0.6, "seconds": 2},
        "c": {"rmse_ratio": 0.91, "mae": Shown(2.0, " ± 1"), "seconds": 3},
    }
    columns = RMSE_RATIO, MAE, COVERAGE, SECONDS
    table = score_table("T", scores, columns, rank_by="rmse_ratio")
    assert table.rows[1] == ["c", "0.910", "2 ± 1", "–", "3"]
    assert table.best == {(0, 1), (0, 2), (2, 2), (2, 3)}
    tied = score_table("T", scores, columns, rank_by="rmse_ratio", tied=["c"])
    assert tied.best - table.best == {(1, 1)}


@pytest.mark.parametrize(
    ("ours", "theirs", "said"),
    [
        ([[1] * 8], [[1.1] * 8], "a is best"),
        ([[1] * 8], [[1.01, 0.98, 1.03, 0.96, 1.05, 0.94, 1.07, 1.08]], "a ties with b (p = 0.46)"),
        ([[1] * 8], [[0.9] * 8], "a ties with b (which the paired test prefers)"),
        ([[0.9] * 8, [1.1] * 8], [[1.1] * 8], "a ties with b (within the range of the seeds)"),
        ([[0.99], [1.01]], [[1.1], [1.11]], "a is best"),
        ([[1] * 5], [[2] * 5], "a leads, with too few households and seeds for a test"),
    ],
)
def test_a_tie_is_called_a_tie(ours, theirs, said):
    board = Scoreboard()
    for label, seeds in (("b", theirs), ("a", ours)):
        for errors in seeds:
            board.add(label, None, pd.DataFrame({"rmse": errors}))
    assert str(board.standing("a", lambda scores: scores.rmse)) == said
