"""The cost of a round, the bytes on each device, and the whole command on many simulated homes.

  python benchmarks/scale.py [rounds] [devices] [command]

`command` needs 13 GB of memory, 20 GB of disk, and over an hour on two cores. Linux only.
"""

import collections
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from speed import Contender, take_turns

DAYS, COMMAND_DAYS, COHORT = 60, 21, 100
POPULATIONS, COHORTS = (1_000, 10_000, 100_000), (1_000, 10_000)
HOMES_ON_A_DEVICE, HOMES_IN_A_FILE, FILES = 2_000, 20_000, (5, 50)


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


def devices() -> None:
    """What `individual` holds after a round, with more homes for more devices."""
    import jax

    from meterax.common.parallel import Engine
    from meterax.common.training.fitting import Training
    from meterax.federated.trainer import ALGORITHMS
    from meterax.forecasting import FCN, ForecasterSettings
    from meterax.forecasting.task import ForecastTask

    def fullest(tree: object) -> float:
        held = collections.Counter()
        for shard in (x for leaf in jax.tree.leaves(tree) for x in leaf.addressable_shards):
            held[shard.device] += shard.data.nbytes
        return max(held.values()) / 1e6

    jax.config.update("jax_num_cpu_devices", 8)
    task, settings = ForecastTask(FCN(24, 1, hidden=(32, 32)), 0), ForecasterSettings(local_steps=1)
    print(f"{'devices':>8}{'homes':>8}{'data MB on each':>17}{'models MB on each':>19}")
    for count in (n for n in (1, 2, 4, 8) if n <= jax.local_device_count()):
        engine, homes = Engine.local(count), count * HOMES_ON_A_DEVICE
        load = np.random.default_rng(0).random((homes, DAYS * 24), np.float32)
        clients, federation = (
            engine.place(task.homes(load, DAYS * 24)),
            settings.federation(1, engine),
        )
        trainer = ALGORITHMS["individual"].trainer(settings, federation, np.zeros(homes, int))
        state = Training(task, trainer).fit(clients, jax.random.key(0), 1).state
        print(f"{count:>8}{homes:>8}{fullest(clients):>17.1f}{fullest(state):>19.1f}")


def write_homes(folders: list[Path]) -> None:
    """Speed does not depend on the values, so every file has the same homes under new names."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    from meterax.synthetic import Simulation, simulate

    frame = simulate(Simulation(HOMES_IN_A_FILE, COMMAND_DAYS, "1h")).to_pandas()
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    rows = frame.meter.factorize()[0].astype(np.int32)
    for number in range(max(FILES)):
        names = [f"home{number * HOMES_IN_A_FILE + row:07}" for row in range(HOMES_IN_A_FILE)]
        part = table.set_column(0, "meter", pa.DictionaryArray.from_arrays(rows, names))
        for folder in (x for x, files in zip(folders, FILES, strict=True) if number < files):
            folder.mkdir(exist_ok=True)
            pq.write_table(part, folder / f"part{number:03}.parquet", store_schema=False)


def whole_command() -> None:
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as scratch:
        write_homes(folders := [Path(scratch, str(files)) for files in FILES])
        print(f"{'homes':>10}{'seconds':>9}{'CPU seconds':>13}{'peak GB':>9}")
        for folder, files in zip(folders, FILES, strict=True):
            flags, started = (f"--data={folder}", f"--out={folder}-run"), time.perf_counter()
            process = subprocess.Popen(
                [sys.executable, "-m", "meterax.experiments.main", "federated", *flags],
                stdout=subprocess.DEVNULL,
                env=env | {"METERAX_CACHE": "off"},
            )
            _, status, used = os.wait4(process.pid, 0)
            if status:
                sys.exit("The command failed.")
            print(
                f"{files * HOMES_IN_A_FILE:>10}{time.perf_counter() - started:>9.0f}"
                f"{used.ru_utime + used.ru_stime:>13.0f}{used.ru_maxrss * 1024 / 1e9:>9.1f}"
            )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rounds", "devices", "command"):
        {"rounds": rounds, "devices": devices, "command": whole_command}[part]()
