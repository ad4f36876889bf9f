"""Readings divided among the processes of a `jax.distributed` run."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, name_some
from meterax.common.store import written
from meterax.experiments.runs import guards
from meterax.experiments.runs.tables import write_table

PREDICTIONS = "predictions.parquet"


def own_share(readings: Readings) -> Readings:
    """Returns this process's meters, on a grid that covers those of all processes.

    Processes that have read the same readings divide the meters. Otherwise each keeps its own.
    """
    if (count := jax.process_count()) == 1:
        return readings
    if len(set(processes.gather(readings.checksum()))) == 1:
        if len(readings.meters) < count:
            raise MeteraxError(f"{count} processes need as many meters. Start fewer processes.")
        mine = np.array_split(np.array(readings.meters), count)[jax.process_index()]
        return readings.select(mine.tolist())
    names = pd.Index(processes.all_names(readings.meters))
    if names.has_duplicates:
        raise MeteraxError(
            f"Several processes have different readings of {name_some(names[names.duplicated()])}. "
            "Give all the same --data, or each one meters of its own."
        )
    return _on_common_grid(readings)


def own_folder(out: Path, replace: bool) -> Path:
    """Returns the folder for the predictions of a process that does not lead, once its way is
    clear.

    It has the process's number in its name, because machines may share a file system.
    """
    folder = out / f"process-{jax.process_index()}"
    if (folder / PREDICTIONS).exists() and not replace:
        raise MeteraxError(f"{folder} exists. Give another --out, or --overwrite to replace it.")
    guards.spare_foreign(folder, [PREDICTIONS], "Move that away, or give another --out.")
    return folder


def keep_predictions(frames: pd.DataFrame | Iterable[pd.DataFrame], folder: Path) -> None:
    """Claims the name first, so that a run that is killed meanwhile can resume."""
    written.record(folder, [(PREDICTIONS, written.ANYTHING)])
    write_table(frames, folder / PREDICTIONS)
    written.record(folder, written.entries_of(folder, PREDICTIONS))


def _on_common_grid(readings: Readings) -> Readings:
    kinds = processes.gather(f"{clock.format_step(readings.step)} in zone {readings.start.tz}")
    if len(set(kinds)) > 1:
        raise MeteraxError(
            f"The processes have steps of {name_some(dict.fromkeys(kinds))}. "
            "Give all the same --step and --timezone."
        )
    spans = processes.gather([readings.start.isoformat(), readings.edges[-1].isoformat()])
    edges = pd.DatetimeIndex([clock.parse_stamp(t, readings.start) for s in spans for t in s])
    grid = clock.grid(edges.min(), readings.step, (edges.max() - edges.min()) // readings.step + 2)
    if not edges.isin(grid).all():
        raise MeteraxError("The processes' intervals do not line up. Give all a longer --step.")
    before, stop = grid.searchsorted(readings.start), grid.searchsorted(edges.max())
    padding = (0, 0), (before, stop - before - readings.length), (0, 0)
    kw = np.pad(readings.kw, padding, constant_values=np.nan)
    covariates = {
        name: np.pad(values, padding[:2], constant_values=np.nan)
        for name, values in readings.covariates.items()
    }
    return dataclasses.replace(readings, kw=kw, start=grid[0], covariates=covariates)
