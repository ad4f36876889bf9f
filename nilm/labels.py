"""Prepares labelled homes for training: their series, spans, power levels and operating cycles.

A window repeats the edge of its unbroken run of readings, and never spans a gap.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.types import Array
from meterax.nilm.networks import UNIT_KW

_VALIDATION_SHARE = 0.15
_LEAST_ON_KW, _ON_SHARE = 0.015, 0.04
_LONGEST_PAUSE = pd.Timedelta(minutes=10)


class Stretches(NamedTuple):
    """Holds index ranges `first` to `stop`, each within an unbroken run from `low` to `high`."""

    first: Array
    stop: Array
    low: Array
    high: Array

    def at(self, which: Array) -> "Stretches":
        return Stretches(*(column[which] for column in self))


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the first index and the stop of each run of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def stretches(mask: np.ndarray) -> Stretches:
    first, stop = (edge.astype(np.int32) for edge in runs(mask))
    return Stretches(first, stop, first, stop)


def draw_reading(key: jax.Array, spans: Stretches) -> tuple[jax.Array, Stretches]:
    """Draws an index evenly from all the spans' readings, and returns it with its span."""
    ends = jnp.cumsum(spans.stop - spans.first)
    count = jax.random.randint(key, (), 0, ends[-1])
    which = jnp.searchsorted(ends, count, "right")
    span = spans.at(which)
    return span.stop - (ends[which] - count), span


class Levels(NamedTuple):
    """Describes the power of each appliance.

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
    """Holds homes one after another, as arrays for a training step.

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


def appliance_names(
    readings: Readings, wanted: Sequence[str] | None = None, private: bool = False
) -> tuple[str, ...]:
    """Names the channels beside the mains that hold readings, or those that are `wanted`.

    If `private`, an empty channel counts too, since one home could otherwise add an appliance.
    """
    read = np.isfinite(readings.kw[:, :, 1:]).any((0, 1)) | private
    found = [name for name in np.array(readings.channels[1:])[read].tolist() if name != "export"]
    if not found:
        raise MeteraxError(
            f"There are no appliance readings for {name_some(readings.meters)}. Give a column for "
            "each appliance beside the mains, such as mains_w, fridge_w and kettle_w."
        )
    if unknown := [name for name in wanted or () if name not in found]:
        raise MeteraxError(f"No training home has '{unknown[0]}'. They have {', '.join(found)}.")
    return tuple(dict.fromkeys(wanted or found))


def channel_names(
    readings: Readings, appliances: Sequence[str], private: bool = False
) -> list[str]:
    """Lists the appliances to learn, and then the others, which distract."""
    return list(dict.fromkeys([*appliances, *appliance_names(readings, private=private)]))


def label(
    readings: Readings,
    appliances: Sequence[str],
    on_watts: float = 0,
    labelled_days: float = 0,
    validation_days: int | None = None,
) -> Labelled:
    """Pools the homes. The last 15% of each one's readings validate, or `validation_days`."""
    series = _concatenate(readings, channel_names(readings, appliances), validation_days)
    _require_both_spans([series])
    data = _with_cycles(series, _measure_levels(series, on_watts), readings.step)
    _check_running(appliances, data.cycles, data.levels)
    if not labelled_days:
        return data

    size = max(1, round(labelled_days * (clock.DAY / readings.step)))
    on = (series.channels > data.levels.on[:, None])[: len(appliances)]
    early, late = (_busiest(on, series.home, part, size) for part in (series.early, series.late))
    labelled = np.isfinite(series.channels[:, early]).any(1)
    if lacking := [name for name, has in zip(appliances, labelled, strict=False) if not has]:
        message = (
            f"The home of the labelled days has no meter on {name_some(lacking)}, so it will "
            "always be estimated as off. Choose --train_meters that have every appliance."
        )
        warnings.warn(message, MeteraxWarning, 3)
    levels = data.levels._replace(share=data.levels.share * labelled)
    return data._replace(levels=levels, training=stretches(early), validation=stretches(late))


def label_each_home(
    readings: Readings,
    appliances: Sequence[str],
    on_watts: float = 0,
    validation_days: int | None = None,
    private: bool = False,
) -> Labelled:
    """Labels each home apart, with only its own cycles, as arrays [homes, ...].

    All homes use the same levels, which are the medians of their own. If `private`, the levels are
    constants instead, and no readings are set aside to validate.
    """
    names = channel_names(readings, appliances, private)
    homes = [_concatenate(readings.select([m]), names, validation_days) for m in readings.meters]
    if private:
        homes = [x._replace(early=x.early | x.late, late=x.late & False) for x in homes]
        constants = on_watts / 1e3 or _LEAST_ON_KW, UNIT_KW, 0, np.nan
        levels = Levels(*(np.full(len(names), value, np.float32) for value in constants))
    else:
        _require_both_spans(homes)
        levels = _median_levels([_measure_levels(home, on_watts) for home in homes])
    data = jax.tree.map(_stack, *(_with_cycles(home, levels, readings.step) for home in homes))
    if not private:
        _check_running(appliances, data.cycles.sum(0), levels)
    return data


class _Series(NamedTuple):
    """Holds homes one after another, and which steps train (`early`) and validate (`late`)."""

    mains: np.ndarray
    channels: np.ndarray
    home: np.ndarray
    early: np.ndarray
    late: np.ndarray


def _concatenate(readings: Readings, names: Sequence[str], validation_days: int | None) -> _Series:
    columns = [0, *map(readings.channels.index, names)]
    read = np.isfinite(readings.load) & np.isfinite(readings.kw[..., columns[1:]]).any(-1)
    per_day, counts = clock.DAY / readings.step, read.cumsum(1)
    held = validation_days * per_day if validation_days else _VALIDATION_SHARE * counts[:, -1:]
    late = counts > counts[:, -1:] - held
    # Only the readings are kept, with one gap after each run of them.
    read, late = np.pad(read, ((0, 0), (0, 1))), np.pad(late, ((0, 0), (0, 1)))
    home, time = np.nonzero(read | np.roll(read, 1, 1))
    mains, *rest = readings.kw[home, time.clip(max=readings.length - 1)][:, columns].T
    early, late = (read & ~late)[home, time], (read & late)[home, time]
    return _Series(mains, np.stack(rest), home, early, late)


def _require_both_spans(parts: Sequence[_Series]) -> None:
    if not (any(x.early.any() for x in parts) and any(x.late.any() for x in parts)):
        raise MeteraxError(
            "Too few readings of mains and appliances to train and validate on. "
            "Give more data, or fewer --validation_days."
        )


def _with_cycles(series: _Series, levels: Levels, step: pd.Timedelta) -> Labelled:
    mains, channels, _, early, late = series
    cycles = [
        _cycles(kw > on, early & np.isfinite(kw), _LONGEST_PAUSE // step)
        for kw, on in zip(channels, levels.on, strict=True)
    ]
    counts = np.array([len(found.first) for found in cycles], np.int32)
    pool = jax.tree.map(_stack, *cycles)
    return Labelled(mains, channels, levels, stretches(early), stretches(late), pool, counts)


def _stack(*arrays: np.ndarray) -> np.ndarray:
    """Stacks arrays whose last axes differ, padded with zeros to at least one entry."""
    length = max(1, *(x.shape[-1] for x in arrays))
    widths = [(0, 0)] * (arrays[0].ndim - 1)
    return np.stack([np.pad(x, [*widths, (0, length - x.shape[-1])]) for x in arrays])


def _measure_levels(series: _Series, on_watts: float) -> Levels:
    found = [_levels(kw[series.early], on_watts / 1e3) for kw in series.channels]
    return Levels(*np.array(found, np.float32).T)


def _median_levels(homes: Sequence[Levels]) -> Levels:
    """Takes each appliance's median over the homes in which it runs, or else over all of them."""
    own = jax.tree.map(_stack, *homes)
    counts = (own.share > 0) | ~(own.share > 0).any(0)
    return jax.tree.map(lambda x: np.nanmedian(np.where(counts, x, np.nan), 0), own)


def _levels(kw: np.ndarray, on: float) -> tuple[float, ...]:
    if not on:
        above = kw[kw > _LEAST_ON_KW]
        on = max(_LEAST_ON_KW, _ON_SHARE * np.quantile(above, 0.99)) if len(above) else _LEAST_ON_KW
    running, idle = kw[kw > on], kw[kw <= on]
    usual, standby = running.mean() if len(running) else on, np.median(idle) if len(idle) else 0
    return on, usual, standby, len(running) / max(len(running) + len(idle), 1)


def _cycles(on: np.ndarray, read: np.ndarray, pause: int) -> Stretches:
    """Finds the runs of an appliance, joined across short pauses but never across a gap."""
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
    """Picks the block of `size` readings of one home in `part` in which most appliances run."""
    blocks = [
        block
        for own in (np.flatnonzero(part & (home == number)) for number in np.unique(home[part]))
        for block in np.split(own, range(size, len(own), size))
    ]
    best = max(blocks, key=lambda block: np.log1p(on[:, block].sum(1)).sum())
    return np.isin(np.arange(len(part)), best)
