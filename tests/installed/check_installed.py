"""Uses an installed meterax, without extras, from a project with folders of the same names.

`make wheel` runs this in a new environment. Every command is a process of its own.
"""

import importlib.metadata
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
METERAX = str(Path(sys.executable).with_name("meterax"))

# The command that applies each one's model, and the step of the readings for it.
TRAININGS = {
    "pooling": ("forecast", "1h"),
    "lsr": ("upsample", "15min"),
    "online": ("forecast", "1h"),
    "nilm": ("disaggregate", "1min"),
    "dayahead": ("forecast", "1h"),
    "rgan": ("generate", None),
    "coldstart": ("forecast", "1h"),
    "mutual": ("forecast", "1min"),
    "federated": ("forecast", "1h"),
}

# A quick run ends before its first checkpoint is due, so this one writes them all, and sends
# itself a signal after the first.
STOPPED = """
import os, signal, sys
from meterax.common.training import loop
from meterax.experiments.main import main

def save_and_stop(*arguments, save=loop.checkpoints.save):
    save(*arguments)
    os.kill(os.getpid(), int(sys.argv[1]))

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts by ignoring it.
loop._CHECKPOINT_SECONDS, loop.checkpoints.save = 0, save_and_stop
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    for name in ("common", "experiments"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("raise SystemExit('the project was imported')")
    monkeypatch.chdir(tmp_path)
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(*command, status=0, **options):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, **options)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    return run


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if "unfinished" not in path.parts)
    return {path: path.read_bytes() for path in files if path.is_file()}


def test_it_is_installed_outside_the_checkout(run):
    where = run(sys.executable, "-c", "import meterax.common as c; print(c.__file__)").stdout
    assert Path(where.strip()).is_relative_to(sys.prefix)
    assert all(command in run(METERAX, "--help").stdout for command in TRAININGS)


@pytest.mark.parametrize("command", TRAININGS)
def test_a_training_command(run, command):
    train = command, "--preset=quick"
    assert "nonsense" in run(METERAX, *train, "--method=nonsense", "--out=run", status=1).stderr
    assert not Path("run").exists()
    run(METERAX, *train, "--out=run")
    assert "<img" in Path("run/report.html").read_text(encoding="utf-8")

    apply, step = TRAININGS[command]
    data = ["--data=homes.parquet"] * bool(step)
    if step:
        size = "--households=2", "--days=9", f"--step={step}", "--appliances"
        run(METERAX, "simulate", *size, "--out=homes.parquet")
        homes = pd.read_parquet("homes.parquet")
        homes.loc[homes.time >= "2024-01-09", homes.columns.str.endswith("_kw")] = None
        homes.to_parquet("homes.parquet")
    run(METERAX, apply, "--model=run/model", *data, "--out=applied.csv")
    assert pd.read_csv("applied.csv").filter(like="kw").gt(0).any(axis=None)

    stopped = sys.executable, "-c", STOPPED
    run(*stopped, str(signal.SIGKILL.value), *train, "--out=again", status=-signal.SIGKILL)
    resume = command, "--resume", "--out=again"
    assert "--resume" in run(*stopped, str(signal.SIGINT.value), *resume, status=130).stderr
    run(METERAX, *resume)
    made = (pd.read_parquet(f"{folder}/predictions.parquet") for folder in ("run", "again"))
    pd.testing.assert_frame_equal(*made, check_exact=True)

    def fill_the_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (16_000, 16_000))

    before = contents("run")
    full = run(METERAX, *train, "--out=run", "--overwrite", status=1, preexec_fn=fill_the_disk)
    assert "Free some space" in full.stderr and contents("run") == before
    unwritable = run(METERAX, *train, "--out=applied.csv/run", status=1).stderr
    assert "Cannot write" in unwritable and ": training" not in unwritable


def test_the_package_credits_the_data_behind_its_weights():
    (notice,) = (file for file in importlib.metadata.files("meterax") if file.name == "NOTICE")
    assert "© Commonwealth of Australia" in notice.read_text()


def test_describe_reads_what_simulate_writes(run):
    run(METERAX, "simulate", "--households=2", "--days=3", "--out=homes.csv")
    assert '"meters": 2' in run(METERAX, "describe", "--data=homes.csv", "--json").stdout


def test_the_pretrained_models_need_no_training(run):
    run(METERAX, "simulate", "--households=1", "--days=3", "--out=usage.csv")
    assert run(METERAX, "forecast", "--data=usage.csv").stdout.count("\n") == 1 + 48
    drawn = run(METERAX, "upsample", "--data=usage.csv", "--samples=2").stdout
    assert drawn.count("\n") == 1 + 2 * 3 * 288


def test_a_missing_extra_names_its_install_command(run):
    refused = run(METERAX, "federated", "--preset=quick", "--epsilon=8", status=1).stderr
    assert "pip install 'meterax[privacy]'" in refused and ": training" not in refused


@pytest.mark.parametrize(("name", "printed"), [("with_pandas", "q90"), ("with_nnx", "loss")])
def test_an_example_runs_in_the_users_project(run, name, printed):
    run(METERAX, "simulate", "--households=2", "--days=14", "--out=homes.csv")
    shutil.copy(ROOT / f"examples/{name}.py", "mine.py")
    assert printed in run(sys.executable, "mine.py").stdout
