"""The time that the pretrained upsampler takes for one simulated home's year of half hours.

python benchmarks/upsampling.py
"""

import time
from collections.abc import Callable

from meterax.lsr import pretrained_upsampler
from meterax.lsr.chunks import fine_chunks
from meterax.lsr.scoring import INTERPOLATIONS
from meterax.synthetic import Simulation, simulate


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


year = simulate(Simulation(1, 365, "30min"))
model = pretrained_upsampler(year.step)
jobs = {
    "pchip at 5min": lambda: list(fine_chunks(INTERPOLATIONS["pchip"], year, model.to_step, True)),
    "a sample at 5min": lambda: model.sample(year, 1, "5min"),
    "a sample at 1min": lambda: model.sample(year, 1, "1min"),
    "the mean at 5min": lambda: model.upsample(year, "5min"),
}
times = {name: (seconds(job), min(seconds(job) for _ in range(3))) for name, job in jobs.items()}
print(f"{'':<18}{'first call, s':>14}{'later, s':>10}{'÷ pchip':>9}")
for name, (first, later) in times.items():
    print(f"{name:<18}{first:>14.2f}{later:>10.2f}{later / times['pchip at 5min'][1]:>9.0f}")
