"""Labelled homes as one series, split for training, and what is measured on them."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.types import Array
from meterax.nilm.stretches import Stretches, runs, stretches

_VALIDATION_SHARE = 0.15
_LEAST_ON_KW, _ON_SHARE = 0.015, 0.04
_LONGEST_PAUSE = pd.Timedelta(minutes=10)


class Levels(NamedTuple):
    """Of each appliance.

    Attributes:
        on: in kW, the threshold of being on.
        usual: its mean power above that.
        standby: its median power below.
        share: of the time that it is on.
    """

    on: Array
    usual: Array
    standby: Array
    share: Array


class Labelled(NamedTuple):
    """Homes one after another, as arrays for a training step.

    Attributes:
        mains: [time] in kW.
        channels: [channels, time], the appliances to learn and then the distractors; NaN where a
            home lacks one.
        levels: of the channels.
        training: the readings whose windows are learned.
        validation: and those that stop the training.
        pool: [channels, most cycles], the operating cycles outside the validation readings.
        cycles: [channels], how many each has.
        chances: [channels], that a cycle replaces each; by default the settings' `augment`.
    """

    mains: Array
    channels: Array
    levels: Levels
    training: Stretches
    validation: Stretches
    pool: Stretches
    cycles: Array
    chances: Array | None = None


def appliance_names(readings: Readings, wanted: Sequence[str] | None = None) -> tuple[str, ...]:
    """The channels beside the mains that hold readings, or those of them that are `wanted`."""
    read = np.isfinite(readings.kw[:, :, 1:]).any((0, 1))
    found = [name for name in np.array(readings.channels[1:])[read].tolist() if name != "export"]
    if not found:
        raise MeteraxError(
            f"There are no appliance readings for {name_some(readings.meters)}. Give a column for "
            "each appliance beside the mains, such as mains_w, fridge_w and kettle_w."
        )
    if unknown := [name for name in wanted or () if name not in found]:
        raise MeteraxError(f"No training home has '{unknown[0]}'. They have {', '.join(found)}.")
    return tuple(dict.fromkeys(wanted or found))


def label(
    readings: Readings,
    appliances: Sequence[str],
    on_watts: float = 0,
    labelled_days: float = 0,
    validation_days: int | None = None,
) -> Labelled:
    """The last readings of each home validate: 15%, or `validation_days` days' worth."""
    names = [*appliances, *(n for n in appliance_names(readings) if n not in appliances)]
    columns = [0, *map(readings.channels.index, names)]
    read = np.isfinite(readings.load) & np.isfinite(readings.kw[..., columns[1:]]).any(-1)
    per_day, counts = clock.DAY / readings.step, read.cumsum(1)
    held = validation_days * per_day if validation_days else _VALIDATION_SHARE * counts[:, -1:]
    late = counts > counts[:, -1:] - held
    # Only the readings are kept, with one gap after each run of them.
    read, late = np.pad(read, ((0, 0), (0, 1))), np.pad(late, ((0, 0), (0, 1)))
    home, time = np.nonzero(read | np.roll(read, 1, 1))
    mains, *rest = readings.kw[home, time.clip(max=readings.length - 1)][:, columns].T
    channels = np.stack(rest)
    early, late = (read & ~late)[home, time], (read & late)[home, time]
    if not (early.any() and late.any()):
        raise MeteraxError(
            "Too few readings of mains and appliances to train and validate on. "
            "Give more data, or fewer --validation_days."
        )
    levels = Levels(
        *np.array([_levels(kw[early], on_watts / 1e3) for kw in channels], np.float32).T
    )
    on = channels > levels.on[:, None]
    pause = _LONGEST_PAUSE // readings.step
    cycles = [
        _cycles(runs, early & np.isfinite(kw), pause) for runs, kw in zip(on, channels, strict=True)
    ]
    counts = np.array([len(found.first) for found in cycles], np.int32)
    _check_running(appliances, counts, levels)
    if labelled_days:
        size = max(1, round(labelled_days * per_day))
        early, late = (_busiest(on[: len(appliances)], home, part, size) for part in (early, late))
        labelled = np.isfinite(channels[:, early]).any(1)
        if lacking := [name for name, has in zip(appliances, labelled, strict=False) if not has]:
            message = (
                f"The home of the labelled days has no meter on {name_some(lacking)}, so it will "
                "always be estimated as off. Choose --train_meters that have every appliance."
            )
            warnings.warn(message, MeteraxWarning, 3)
        levels = levels._replace(share=levels.share * labelled)
    pool = Stretches(
        *np.stack([np.pad(c, ((0, 0), (0, counts.max() - len(c.first)))) for c in cycles], 1)
    )
    return Labelled(mains, channels, levels, stretches(early), stretches(late), pool, counts)


def _levels(kw: np.ndarray, on: float) -> tuple[float, ...]:
    if not on:
        above = kw[kw > _LEAST_ON_KW]
        on = max(_LEAST_ON_KW, _ON_SHARE * np.quantile(above, 0.99)) if len(above) else _LEAST_ON_KW
    running, idle = kw[kw > on], kw[kw <= on]
    usual, standby = running.mean() if len(running) else on, np.median(idle) if len(idle) else 0
    return on, usual, standby, len(running) / max(len(running) + len(idle), 1)


def _cycles(on: np.ndarray, read: np.ndarray, pause: int) -> Stretches:
    """Runs of an appliance, joined across short pauses but never across a gap."""
    first, stop = runs(on & read)
    whole = stretches(read)
    within = np.searchsorted(whole.first, first, "right") - 1
    new = np.ones(len(first), bool)
    new[1:] = (first[1:] - stop[:-1] > pause) | (within[1:] != within[:-1])
    found = first[new], stop[np.roll(new, -1)], whole.low[within[new]], whole.high[within[new]]
    return Stretches(*np.array(found, np.int32))


def _check_running(appliances: Sequence[str], cycles: np.ndarray, levels: Levels) -> None:
    idle = [
        f"{name} (never above {1e3 * on:.0f} W)"
        for name, count, on in zip(appliances, cycles, levels.on, strict=False)
        if not count
    ]
    if len(idle) == len(appliances):
        raise MeteraxError(
            f"No appliance ever runs in the training readings: {name_some(idle)}. "
            "Give homes in which they do, or check the unit with `meterax describe`."
        )
    if idle:
        message = (
            f"Never runs in the training readings, so it will always be estimated as off: "
            f"{name_some(idle)}. Add a home in which it runs."
        )
        warnings.warn(message, MeteraxWarning, 4)


def _busiest(on: np.ndarray, home: np.ndarray, part: np.ndarray, size: int) -> np.ndarray:
    """Of blocks of `size` readings of one home in `part`, that in which most appliances run."""
    blocks = [
        block
        for own in (np.flatnonzero(part & (home == number)) for number in np.unique(home[part]))
        for block in np.split(own, range(size, len(own), size))
    ]
    best = max(blocks, key=lambda block: np.log1p(on[:, block].sum(1)).sum())
    return np.isin(np.arange(len(part)), best)
