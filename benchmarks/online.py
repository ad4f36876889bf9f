"""What a day's update of the online model costs, beside retraining the offline LSTM.

  python benchmarks/online.py

One simulated home, hourly. Compilation is left out of both.
"""

import time

import jax

from meterax.common.training import Monitor
from meterax.forecasting import start_online
from meterax.synthetic import Simulation, simulate

HISTORIES, DAYS = (42, 84, 730), 14


def main() -> None:
    home = simulate(Simulation(1, max(HISTORIES) + DAYS, "1h", drift=1)).only_load()
    print(f"{'days before':>12}{'update ms':>12}{'retrain ms':>12}{'ratio':>9}{'state kB':>10}")
    for days in HISTORIES:
        past, marks = home.between(0, 24 * days), []
        monitor = Monitor(
            progress=lambda done, total, marks=marks: marks.append(
                (done / total, time.perf_counter())
            )
        )
        start_online(past, method="offline", monitor=monitor)
        retrain = (marks[-1][1] - marks[0][1]) / (1 - marks[0][0])
        forecaster = start_online(past).learn(past)
        for day in range(days, days + DAYS):
            if day == days + 1:  # A file of this length has been compiled for.
                started = time.perf_counter()
            forecaster = forecaster.learn(home.between(24 * day, 24 * day + 24))
        update = (time.perf_counter() - started) / (DAYS - 1)
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(forecaster.states))
        costs = f"{1e3 * update:>12.1f}{1e3 * retrain:>12.0f}{update / retrain:>9.4f}"
        print(f"{days:>12}{costs}{size / 1e3:>10.0f}")


if __name__ == "__main__":
    main()
