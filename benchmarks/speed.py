"""Updates a second: meterax beside other tools and a matrix product, in turns in one run.

  make benchmark
  python benchmarks/speed.py --alone

Each contender is a process that stays warm and takes turns of a second, so a noisy machine
slows all alike. A peer runs in each of its usual configurations, and its fastest counts.

--alone leaves out the other tools, and needs nothing but meterax. It runs on whatever JAX finds.
An accelerator serves one process at a time, so there each contender takes all its turns at once.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CONTENDERS = Path(__file__).parent / "contenders"


class Contender:
    def __init__(self, python: str, script: str, *arguments: object) -> None:
        self.command = [python, str(CONTENDERS / script), *map(str, arguments)]
        self.rates: list[float] = []

    def start(self) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen(self.command, text=True, **pipes)
        self.compile_seconds = self._read()

    def take_turn(self) -> None:
        print(file=self._process.stdin, flush=True)
        self.rates.append(self._read())

    def stop(self) -> None:
        self._process.stdin.close()
        self.peak_bytes = os.wait4(self._process.pid, 0)[2].ru_maxrss * 1024

    def _read(self) -> float:
        for line in self._process.stdout:
            if line.startswith("RESULT"):
                return json.loads(line.split()[1])
        sys.exit(f"{' '.join(self.command)} failed.")


def lineup(torch: str, fedjax: str) -> dict[str, dict[str, list[Contender]]]:
    """For each job, meterax and then what it is compared with."""
    counts = sorted({1, len(os.sched_getaffinity(0))})

    def ours(*arguments: object) -> list[Contender]:
        return [Contender(sys.executable, "with_meterax.py", *arguments)]

    def beside_torch(family: str, method: str) -> dict[str, list[Contender]]:
        return {
            "meterax": [Contender(sys.executable, f"{family}_meterax.py", method)],
            "PyTorch": [Contender(torch, f"{family}_torch.py", n, method) for n in counts],
        }

    return {
        "fcn": {
            "meterax": ours("fedavg", "fcn"),
            "matrix product": [Contender(sys.executable, "matrix_product.py")],
            "PyTorch loop": [Contender(torch, "with_torch.py", n, "fcn") for n in counts],
            "pfl": [Contender(torch, "with_pfl.py", n) for n in counts],
            "FedJAX": [Contender(fedjax, "with_fedjax.py", n) for n in counts],
        },
        "one_step": {"meterax": ours("fedavg", "fcn", 0, 1)},
        "lstm": {
            "meterax": ours("fedavg", "lstm"),
            "PyTorch loop": [Contender(torch, "with_torch.py", n, "lstm") for n in counts],
        },
        "async": {
            "meterax": ours("fedavg", "fcn"),
            **{name: ours(name, "fcn") for name in ("afl", "hierarchical")},
            **{f"{n}, 30% late": ours(n, "fcn", 0.3) for n in ("fedasync", "fedbuff", "fednorm")},
        },
        "maml": {
            "meterax": [Contender(sys.executable, "maml_meterax.py")],
            "PyTorch loop": [Contender(torch, "maml_torch.py", n) for n in counts],
        },
        **{name: beside_torch("lsr", name) for name in ("unsupervised", "arbitrary")},
        **{name: beside_torch("dayahead", name) for name in ("ensemble", "anlf", "pm_lstm")},
        **{
            name: beside_torch("nilm", name)
            for name in ("matnilm", "mat_conv", "mat_lstm", "sgn_conv", "sgn_lstm")
        },
        "forecast": {
            "meterax": [Contender(sys.executable, "forecast_meterax.py")],
            **{
                f"Chronos-2, {days} days": [
                    Contender(torch, "forecast_chronos.py", n, days) for n in counts
                ]
                for days in (112, 28)
            },
        },
        "rgan": beside_torch("rgan", "core"),
    }


def command_rates(turns: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the command with validation, on 100 simulated homes; and of the product around it."""

    def meterax(*arguments: str) -> None:
        command = [sys.executable, "-m", "meterax.experiments.main", *arguments]
        subprocess.run(command, check=True, capture_output=True)

    def product_rate() -> float:
        take_turns([product := Contender(sys.executable, "matrix_product.py")], 3)
        return np.mean(product.rates)

    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "homes.parquet"), Path(folder, "run")
        meterax("simulate", "--households=100", "--days=365", "--step=1h", f"--out={data}")
        flags = "--preset=paper", "--method=fedavg", "--cohort=100", "--overwrite"
        rates, products = [], [product_rate()]
        for _ in range(turns):
            meterax("federated", *flags, f"--data={data}", f"--out={out}")
            products.append(product_rate())
            metrics = json.loads((out / "metrics.json").read_text())
            rates.append(metrics["methods"]["fedavg"]["seeds"][0]["updates_per_second"])
    return np.array(rates), np.convolve(products, [0.5, 0.5], "valid")


@functools.cache
def device() -> str:
    """Asked of another process, so that this one does not hold it."""
    ask = "import jax; print(jax.devices()[0].device_kind)"
    return subprocess.check_output([sys.executable, "-c", ask], text=True).strip()


def take_turns(everyone: list[Contender], turns: int) -> None:
    if device() != "cpu" and len(everyone) > 1:
        for contender in everyone:
            take_turns([contender], turns)
        return
    for contender in everyone:
        contender.start()
    for _ in range(turns):
        for contender in everyone:
            contender.take_turn()
    for contender in everyone:
        contender.stop()


def compare(job: str, rows: dict[str, list[Contender]], turns: int) -> None:
    take_turns([contender for row in rows.values() for contender in row], turns)
    ours = np.array(rows["meterax"][0].rates)
    print(f"\n{job:<22}{'updates/s':>10}{'meterax ÷ it':>14}{'over turns':>16}{'compile s':>11}")
    for name, row in rows.items():
        best = max(row, key=lambda contender: np.median(contender.rates))
        print(f"{line(name, best.rates, ours / best.rates)}{best.compile_seconds:>11.1f}")
    if job == "fcn":
        rates, products = command_rates(turns)
        print(line("the whole command", rates, rates / products), "  ÷ the matrix product")


def line(name: str, rates: list[float] | np.ndarray, ratios: np.ndarray) -> str:
    low, ratio, high = np.percentile(ratios, [0, 50, 100])
    return f"{name:<22}{np.median(rates):>10.0f}{ratio:>14.2f}{f'{low:.2f}–{high:.2f}':>16}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--torch", default="build/torch/bin/python", help="has torch, pfl, chronos")
    parser.add_argument("--fedjax", default="build/fedjax/bin/python", help="has fedjax")
    parser.add_argument("--jobs", help="some of them, with commas; by default all")
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--alone", action="store_true", help="without the other tools")
    options = parser.parse_args()
    print("On", device())
    jobs = lineup(options.torch, options.fedjax)
    for name in options.jobs.split(",") if options.jobs else jobs:
        ours = {row: x for row, x in jobs[name].items() if x[0].command[0] == sys.executable}
        compare(name, ours if options.alone else jobs[name], options.turns)
