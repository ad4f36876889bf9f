import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ("common", "experiments", "federated", "forecasting", "lsr", "meta", "nilm", "synthetic")


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = (path.parent for name in FOLDERS for path in (ROOT / name).rglob("*.py"))
    assert set(listed) == {".".join(("meterax", *path.relative_to(ROOT).parts)) for path in found}


def test_importing_changes_no_jax_setting():
    check = (
        "import jax; before = dict(jax.config.values); import meterax.experiments.federated;"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_the_example_federates_a_users_own_model():
    last = runpy.run_path(str(ROOT / "examples/own_model.py"))["trained"].history[-1]
    assert last["loss"] / last["updates"] < 0.01


def test_the_example_meta_learns_a_users_own_model():
    found = runpy.run_path(str(ROOT / "examples/own_maml.py"))
    assert found["after"] < 0.3 * found["before"]


@pytest.mark.parametrize(
    "file", sorted(ROOT.glob("experiments/flags/*/*.txt")), ids=lambda p: p.stem
)
def test_flagfiles_are_valid(meterax, file, tmp_path):
    flags = f"--flagfile={file}", f"--data={tmp_path / 'missing.csv'}", f"--out={tmp_path / 'run'}"
    # Flags and settings are checked before the data is looked for.
    assert "missing.csv" in meterax(file.parent.name, *flags).err
