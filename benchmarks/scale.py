"""The cost of a round and the peak memory, from 1,000 to 100,000 simulated households.

  python benchmarks/scale.py

Each population is a process of its own, and they take turns, so a noisy machine slows all alike.
Linux only.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from speed import Contender, take_turns

DAYS, COMMAND_DAYS, COHORT = 60, 21, 100
POPULATIONS, COHORTS = (1_000, 10_000, 100_000), (1_000, 10_000)


def rounds() -> None:
    sizes = [(homes, COHORT) for homes in POPULATIONS] + [(10_000, cohort) for cohort in COHORTS]
    rows = [Contender(sys.executable, "at_scale.py", *size, DAYS) for size in sizes]
    take_turns(rows, turns=5)
    print(
        f"{'homes':>8}{'cohort':>8}{'ms a round':>12}{'cost an update':>16}"
        f"{'data GB':>9}{'peak GB':>9}"
    )
    for (homes, cohort), row in zip(sizes, rows, strict=True):
        relative = np.median(np.divide(rows[0].rates, row.rates))
        print(
            f"{homes:>8}{cohort:>8}{1000 * cohort / np.median(row.rates):>12.1f}{relative:>16.2f}"
            f"{homes * DAYS * 24 * 4 / 1e9:>9.2f}{row.peak_bytes / 1e9:>9.2f}"
        )


def whole_command() -> None:
    meterax, homes = [sys.executable, "-m", "meterax.experiments.main"], POPULATIONS[-1]
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "homes.parquet")
        size = f"--households={homes}", f"--days={COMMAND_DAYS}", "--step=1h"
        subprocess.run([*meterax, "simulate", *size, f"--out={data}"], check=True)
        started = time.perf_counter()
        flags = "--architecture=profile", f"--data={data}", f"--out={folder}/run"
        subprocess.run([*meterax, "federated", *flags], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024
    print(f"The whole command: {time.perf_counter() - started:.0f} s, {peak / 1e9:.2f} GB at most")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rounds", "command"):
        {"rounds": rounds, "command": whole_command}[part]()
