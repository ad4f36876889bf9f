"""How long a user with 20 homes waits, in multiples of the time that Python takes to import JAX.

  python benchmarks/waiting.py

A first turn fills a new cache. The later ones use it, with another seed and rate each.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

METERAX = [sys.executable, "-m", "meterax.experiments.main"]
IMPORTS = [sys.executable, "-c", "import jax, flax.linen, optax, pandas"]
# A forecast on each of 14 days, whose last 13 are timed.
DAILY_LOOP = """
import sys, time, warnings
from meterax import common, forecasting
warnings.simplefilter("ignore")
homes = common.read(sys.argv[1])
model = forecasting.pretrained_forecaster(homes)
for days in range(57, 71):
    model.forecast(homes.between(0, 24 * days))
    started = time.perf_counter() if days == 57 else started
print(time.perf_counter() - started)
"""


def turn(number: int, folder: Path) -> dict[str, float]:
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    env["METERAX_CACHE"] = str(folder / "cache")

    def run(command: list[str]) -> tuple[float, bytes]:
        started = time.perf_counter()
        done = subprocess.run(command, env=env, check=True, capture_output=True, cwd=folder)
        return time.perf_counter() - started, done.stdout

    given = "--data=homes.parquet", "--overwrite"
    quick = "--preset=quick", f"--seed={number}", f"--server_rate={0.0008 + number / 1e4}"
    if not number:
        size = "--households=20", "--days=70", "--step=1h"
        run([*METERAX, "simulate", *size, "--out=homes.parquet"])
    commands = {
        "federated --preset=quick": [*METERAX, "federated", *given, *quick, "--out=run"],
        "forecast": [*METERAX, "forecast", *given, "--out=tomorrow.csv"],
    }
    units, seconds = [run(IMPORTS)[0]], {}
    for name, command in commands.items():
        seconds[name] = run(command)[0]
        units.append(run(IMPORTS)[0])
    loop = [sys.executable, "-c", DAILY_LOOP, "homes.parquet"]
    seconds["13 more days of a loop"] = float(run(loop)[1])
    unit = float(np.median(units))
    return {name: taken / unit for name, taken in seconds.items()} | {"(the import, in s)": unit}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3, help="after the first")
    turns = parser.parse_args().turns
    with tempfile.TemporaryDirectory() as scratch:
        first, *later = (turn(number, Path(scratch)) for number in range(1 + turns))
    print(f"{'':<26}{'first':>8}{'later':>8}{'over turns':>14}")
    for name, cold in first.items():
        low, middle, high = np.percentile([found[name] for found in later], [0, 50, 100])
        print(f"{name:<26}{cold:>8.2f}{middle:>8.2f}{f'{low:.2f}–{high:.2f}':>14}")
