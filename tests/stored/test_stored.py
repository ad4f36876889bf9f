"""What any release has stored still opens, and gives the same numbers."""

import importlib
import json
import runpy
import shutil
from pathlib import Path

import jax
import pandas as pd
import pytest

from meterax.common.parallel import take
from meterax.common.store import checkpoints, migrations
from meterax.experiments import cli
from meterax.experiments.main import COMMANDS
from meterax.experiments.sites.server import flatten
from meterax.forecasting import load_forecaster
from meterax.forecasting.networks import analog

HERE = Path(__file__).parent
STORE = runpy.run_path(str(HERE / "store.py"))
KINDS, RUNS = STORE["KINDS"] | STORE["ADDED"], STORE["RUNS"]
MODELS = sorted(path.parent for path in HERE.glob("*/*/model"))


def assert_same_table(made, expected):
    pd.testing.assert_frame_equal(pd.read_csv(made), pd.read_csv(expected), rtol=2e-3, atol=2e-4)


def without_new_inputs(*given, describe=analog.describe):
    """A resumed `AnalogNet` also learns the inputs that it has gained, unless they are zero."""
    seen = describe(*given)
    return seen._replace(
        window=seen.window.at[94:].set(0),
        targets=seen.targets.at[:, 46:63].set(0).at[:, 130:].set(0),
        proposals=seen.proposals.at[:, 46:].set(0),
        likeness=seen.likeness.at[:, 13:].set(0),
        corrections=seen.corrections.at[:, 12:].set(0),
    )


def test_every_kind_of_model_and_every_training_command_is_stored():
    assert sorted(path.name for path in MODELS) == sorted([*KINDS, *RUNS])
    assert {training.split()[0] for training, _ in RUNS.values()} == {
        name
        for name in COMMANDS
        if "preset" in importlib.import_module(f"meterax.experiments.{name}").FLAGS
    }


@pytest.mark.parametrize("folder", MODELS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_model_gives_its_stored_output(meterax, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(HERE / "v1")
    flags = f"--model={folder}", f"--out={tmp_path / 'made.csv'}"
    applying = (RUNS if folder.parent.name == "commands" else KINDS)[folder.name][1]
    assert not meterax(*applying.split(), *flags).status
    assert_same_table(tmp_path / "made.csv", folder / "expected.csv")


@pytest.mark.parametrize("name", RUNS)
def test_an_interrupted_run_goes_on_to_the_model_of_an_unbroken_one(
    meterax, name, tmp_path, monkeypatch
):
    def restore(*given, usual=checkpoints.restore):
        found.append(usual(*given))
        return found[-1]

    found, (training, applying), stored = [], RUNS[name], HERE / "commands" / name
    monkeypatch.setattr(checkpoints, "restore", restore)
    monkeypatch.chdir(HERE / "v1")
    run = shutil.copytree(stored / "interrupted", tmp_path / "run")
    with monkeypatch.context() as patch:
        patch.setattr(analog, "describe", without_new_inputs)
        resumed = meterax(training.split()[0], "--resume", f"--out={run}")
    assert not resumed.status, resumed.err
    assert any(found)
    if name == "private":  # Its noise is secret, and so new each time.
        assert load_forecaster(run).spent == pytest.approx(load_forecaster(stored).spent)
    else:
        meterax(*applying.split(), f"--model={run}", f"--out={tmp_path / 'made.csv'}")
        assert_same_table(tmp_path / "made.csv", stored / "expected.csv")


@pytest.mark.parametrize("name", ["profile", "online", "arbitrary", "disaggregator", "generator"])
def test_a_model_of_a_newer_format_is_refused(meterax, name, tmp_path, monkeypatch):
    monkeypatch.chdir(HERE / "v1")
    path = shutil.copytree(f"{name}/model", tmp_path / "model") / "description.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    refused = meterax(*KINDS[name][1].split(), f"--model={path.parent}")
    assert refused.status == 1 and "format version 99" in refused.err and "Upgrade" in refused.err


@pytest.mark.parametrize("folder", sorted(HERE.glob("v*/")), ids=lambda path: path.name)
def test_a_stored_run_resumes_from_its_checkpoint(meterax, folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)
    run = shutil.copytree("interrupted", tmp_path / "run")
    assert len(list(run.rglob("description.json"))) == 1
    assert not meterax("federated", "--resume", f"--out={run}").status
    meterax("forecast", f"--model={run}", "--data=latest.parquet", f"--out={tmp_path / 'made.csv'}")
    assert_same_table(tmp_path / "made.csv", "interrupted.csv")


@pytest.mark.parametrize(
    ("command", "then", "now"),
    [
        ("federated", "method=profile preset=default", "architecture=profile"),
        ("federated", "method=profile preset=quick architecture=fcn", ""),
        ("federated", "method=afl,profile preset=paper", "method=afl,profile:architecture=profile"),
        (
            "coldstart",
            "method=tmaml preset=paper history_days=1 rate=1",
            "transfer_rate=0.1 gradient_clip=0.2",
        ),
        ("online", "method=adaptive preset=paper shift=1", "held_out=True"),
        (
            "nilm",
            "method=mat_conv preset=paper units=4 sigma=1",
            "method=mat_conv:encoder=conv:feed_forward=0:window=64:context=400 augment=0.7",
        ),
    ],
)
def test_a_run_of_the_first_version_keeps_its_networks_and_presets(command, then, now):
    def flags(text):
        return dict(pair.split("=", 1) for pair in f"seed=0 secret_seed=False {text}".split())

    found = migrations.run_facts({"flags": flags(then)}, command, {*flags(then)})
    assert found == {"command": command, "flags": flags(f"{then} {now}"), "weights": "analog-1.npz"}


@pytest.mark.parametrize("name", RUNS)
def test_the_flags_of_a_stored_run_still_make_a_flagfile(name, tmp_path):
    facts = json.loads((HERE / "commands" / name / "interrupted/unfinished/run.json").read_text())
    (file := tmp_path / "flags.txt").write_text(cli.flagfile(facts["flags"]))
    values = importlib.import_module(f"meterax.experiments.{facts['command']}").FLAGS
    cli.parse(values, [f"--flagfile={file}"])
    assert values.preset == "quick" and values["seed"].present


def test_a_servers_flat_checkpoint_of_format_1_gains_the_new_inputs(monkeypatch):
    params = take(load_forecaster(HERE / "added/analog").params, 0)
    monkeypatch.setattr(migrations, "stored_arrays", lambda arrays, _: arrays)
    old, new = flatten(load_forecaster(HERE / "added/analog").params), flatten(params)
    by_name = {jax.tree_util.keystr(at): x for at, x in jax.tree.leaves_with_path(params)}
    (found,) = migrations.named_arrays({"0": old}, [new], by_name).values()
    assert len(old) < len(new) and (found == new).all()


def test_a_run_from_the_first_pretrained_weights_goes_on_from_those(meterax, tmp_path, monkeypatch):
    """It is a private study, which trains only biases. Its weather has a column of cloud."""
    monkeypatch.chdir(HERE / "pretrained")
    run = shutil.copytree("interrupted", tmp_path / "run")
    resumed = meterax("federated", "--resume", f"--out={run}")
    assert not resumed.status, resumed.err
    model, start = (
        load_forecaster(run),
        analog.pretrained_params("analog-1.npz")["params"]["shares"],
    )
    trained = take(model.params, 0)["params"]["shares"]
    assert (model.network.units, model.network.covariates) == (128, ("temperature_c",))
    assert (trained["kernel"] == start["kernel"]).all() and (trained["bias"] != start["bias"]).any()


def test_a_checkpoint_with_the_first_defaults_of_fine_tuning_suits_todays():
    then = {"settings.init": "pretrained", "settings.rounds": "200", "settings.server_rate": "0.01"}
    assert migrations.training_facts(then) == {
        "weights": "analog-1.npz",
        "settings.init": "pretrained",
        "settings.server_rate": "0.01",
    }
    assert "settings.rounds" in migrations.training_facts(then | {"weights": "analog-2.npz"})
