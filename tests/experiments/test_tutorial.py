"""The tutorial, run as it is written, but with a smaller network to train."""

import re
import shlex
from pathlib import Path

import pandas as pd

TUTORIAL = (Path(__file__).parents[2] / "docs/tutorial.md").read_text(encoding="utf-8")


def test_the_tutorial_leads_from_simulated_homes_to_a_study(meterax, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^meterax (\w+ --.*)", TUTORIAL.replace("\\\n", ""), re.MULTILINE):
        small = ["--architecture=fcn", "--units=8"] * line.startswith("federated")
        done = meterax(*shlex.split(line), *small)
        assert done.status == 0 and "warning" not in done.err, done.err
    for name in ("tomorrow.csv", "trained.csv"):
        assert pd.read_csv(name).groupby("meter").size().tolist() == [24] * 12
    assert len(pd.read_parquet("fine.parquet")) == 2 * 12 * 35 * 288
    assert Path("runs/study/table.tex").exists() and Path("runs/pretrained/report.html").exists()

    exec(re.search(r"```python\n(.*?)```", TUTORIAL, re.S)[1], found := {})
    assert found["ratios"]["fedavg:aggregator=median"] < found["ratios"]["fedavg"]
