import re
import subprocess
import sys
import tomllib
from pathlib import Path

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


def test_the_federated_package_knows_nothing_of_load():
    check = (
        "import sys, meterax.federated as f; list(f.trainer.ALGORITHMS);"
        "assert not {'meterax.forecasting', 'meterax.lsr', 'meterax.meta'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_only_the_flower_app_imports_flower():
    sources = (path for name in FOLDERS for path in (ROOT / name).rglob("*.py"))
    importing = re.compile(r"^ *(from|import) .*\b(flwr|flower)\b", re.M)
    assert [path.name for path in sources if importing.search(path.read_text())] == ["flower.py"]


def test_the_list_of_commands_needs_no_heavy_import():
    check = (
        "import sys; from meterax.experiments.main import main; main(['--help']);"
        "assert not {'jax', 'numpy', 'pandas'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
