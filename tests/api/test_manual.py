"""The examples run, and the manual shows only code and commands that work."""

import functools
import re
import runpy
import shlex
from pathlib import Path

import pytest

from meterax.experiments.main import COMMANDS
from meterax.forecasting import forecaster_settings, training
from meterax.synthetic import Simulation, simulate

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_a_pandas_user_trains_and_forecasts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick = functools.partial(forecaster_settings, preset="quick", architecture="fcn")
    monkeypatch.setattr(training, "forecaster_settings", quick)  # `make wheel` runs it in full.
    simulate(Simulation(2, 14, "1h")).to_pandas().to_csv("homes.csv", index=False)
    tomorrow = example("with_pandas")["tomorrow"]
    assert list(tomorrow) == ["meter", "time", "kw", "q10", "q90"] and len(tomorrow) == 2 * 24
    assert (tomorrow.q10 <= tomorrow.kw).all() and 0.05 < tomorrow.kw.mean() < 5


def test_a_network_trains_through_the_nnx_bridge():
    losses = example("with_nnx")["losses"]
    assert losses[-1] < 0.01 * losses[0]


def test_a_live_stream_finds_the_daily_wave():
    assert example("live_stream")["kw"][0] == pytest.approx(2, abs=0.1)


def test_a_users_own_model_is_federated():
    last = example("own_model")["trained"].history[-1]
    assert last["loss"] / last["updates"] < 0.01


def test_a_users_own_task_is_learned_by_every_trainer():
    assert max(example("own_task")["losses"].values()) < 0.03


def test_a_users_own_study_beats_the_seven_day_mean():
    assert example("own_study")["scores"].rmse_ratio.median() < 1


def test_tensorboard_is_given_every_validation(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history = example("with_tensorboard")["fitted"].history
    (events,) = tmp_path.glob("runs/tensorboard/events.*")
    validations = sum("validation" in record for record in history)
    assert events.read_bytes().count(b"loss/validation") == validations > 1


def test_a_users_own_model_is_meta_learned():
    found = example("own_maml")
    assert found["after"] < 0.3 * found["before"]


def test_python_in_the_manual_comes_from_the_examples():
    tested = {line for path in ROOT.glob("examples/*.py") for line in path.read_text().splitlines()}
    run_elsewhere = ("algorithms", "daily", "tutorial")
    manual = "".join(page.read_text() for page in PAGES if page.stem not in run_elsewhere)
    shown = "".join(re.findall(r"```python\n(.*?)```", manual, re.S)).splitlines()
    assert shown and [line for line in shown if line not in tested] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    links += [ROOT / f for f in re.findall(r"experiments/flags/[\w/]+\.txt", page.read_text())]
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_to_a_section_find_its_heading(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", (page.parent / (file or page)).read_text(), re.M)
        assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_every_guide_is_short_and_in_the_index():
    guides = {page.name: page.read_text() for page in ROOT.glob("docs/*.md")}
    assert [name for name, text in guides.items() if len(text.split()) >= 3000] == []
    assert [name for name in guides if f"({name})" not in guides["README.md"]] == ["README.md"]


def shown_commands():
    scripts = (ROOT / f"experiments/{command}.py" for command in COMMANDS)
    for path in (*PAGES, *scripts):
        text = path.read_text().replace("\\\n", "")
        for line in re.findall(r"^ *meterax +([a-z]+ +--.*)", text, re.M):
            yield shlex.split(line, comments=True)
    for path in sorted(ROOT.glob("experiments/flags/*/*.txt")):
        yield [path.parent.name, f"--flagfile={path}"]


@pytest.mark.parametrize("command", list(shown_commands()), ids=lambda words: words[0])
def test_commands_and_flagfiles_are_valid(meterax, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("experiments", "examples"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    alone = [word for word in command if not word.startswith(("--coordinator", "--process"))]
    small = {"simulate": ["--households=1", "--days=1"], "generate": ["--model=missing"]}
    ran = meterax(*alone, *small.get(command[0], ["--data=missing.csv"]))
    # Flags and settings are checked before any file is looked for.
    assert re.search("missing|There is no folder|holds no description|Wrote 1 simulated", ran.err)


@pytest.mark.parametrize("command", COMMANDS)
def test_help_has_an_example_and_only_the_commands_own_flags(meterax, command):
    shown = meterax(command, "--help").out
    assert f"\n  meterax {command} --" in shown and "--logtostderr" not in shown
    federating = "federated", "mutual", "coldstart", "lsr", "nilm"
    assert ("\n  --epsilon\n" in shown) == (command in federating)
