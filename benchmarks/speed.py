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
        "one_step": {
            "meterax": ours("fedavg", "fcn", 0, 1),
            "client by client": ours("fedavg", "fcn", 0, 1, "apart"),
        },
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


def command_rate() -> float:
    """The rate of the whole command, validation included, on 100 simulated homes."""
    meterax = [sys.executable, "-m", "meterax.experiments.main"]
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "homes.parquet"), Path(folder, "run")
        for arguments in (
            ["simulate", "--households=100", "--days=365", "--step=1h", f"--out={data}"],
            [
                "federated",
                "--preset=paper",
                "--method=fedavg",
                "--cohort=100",
                f"--data={data}",
                f"--out={out}",
            ],
        ):
            subprocess.run(meterax + arguments, check=True, capture_output=True)
        metrics = json.loads((out / "metrics.json").read_text())
    return metrics["methods"]["fedavg"]["seeds"][0]["updates_per_second"]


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
        low, ratio, high = np.percentile(ours / best.rates, [0, 50, 100])
        spread = f"{low:.2f}–{high:.2f}"
        print(
            f"{name:<22}{np.median(best.rates):>10.0f}{ratio:>14.2f}{spread:>16}{best.compile_seconds:>11.1f}"
        )
    if job == "fcn":
        rate, product = command_rate(), Contender(sys.executable, "matrix_product.py")
        take_turns([product], 3)
        share = rate / np.median(product.rates)
        print(f"{'the whole command':<22}{rate:>10.0f}{np.median(ours) / rate:>14.2f}", end="")
        print(f"   {share:.2f} of the matrix product, timed straight after it")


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
