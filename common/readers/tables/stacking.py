"""Stacks columns that stand for times of day, or for meters, into long series."""

import dataclasses
from collections import defaultdict

import numpy as np

from meterax.common.data.readings import LOAD
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import Samples
from meterax.common.readers.tables.channels import matches, wide_meters
from meterax.common.readers.tables.columns import Column
from meterax.common.readers.tables.labels import parse_label
from meterax.common.readers.tables.numbers import Numbers
from meterax.common.readers.tables.series import Series
from meterax.common.readers.tables.units import find_unit


def stack_days(
    days: Samples, slots: dict[Column, int], numbers: Numbers, documented: dict[str, str]
) -> Series:
    """`slots` gives each column's time of day."""
    rows = days.take(np.repeat(np.arange(len(days)), len(slots)))
    time = rows.time + np.tile(np.array(list(slots.values())), len(days))
    values = np.stack([numbers.read(column) for column in slots], axis=1).ravel()
    name = next(iter(slots)).name
    unit = find_unit(name) or find_unit(documented.get(name, ""))
    label = dataclasses.replace(parse_label("values"), unit=unit)
    return Series(label, dataclasses.replace(rows, time=time, day=rows.time), values, slice(None))


def stack_meters(
    series: list[Series], covariates: dict[str, np.ndarray], options: ReadOptions
) -> tuple[list[str], dict[Series, str], dict[str, np.ndarray]]:
    """The meters, the stacked series with their channels, and the covariates for each meter."""
    if options.load_columns:
        series = [one for one in series if any(matches(one.label, n) for n in options.load_columns)]
    places = wide_meters([one.label for one in series])
    meters = {name: i for i, name in enumerate(dict.fromkeys(name for name, _ in places.values()))}
    groups = defaultdict(list)
    for one in sorted(series, key=lambda one: places[one.label][1] != LOAD):
        unit = one.label.unit
        groups[places[one.label][1], unit and unit.energy].append(one)
    stacked = {}
    for (channel, _), group in groups.items():
        # One with an unknown multiplier speaks for all, so that it is refused.
        first = min(group, key=lambda one: not (one.label.unit and np.isnan(one.label.unit.scale)))
        rows = _tile(first.rows, [meters[places[one.label][0]] for one in group])
        values = np.concatenate([_in_unit_of(first, one) for one in group])
        stacked[Series(first.label, rows, values, slice(None))] = channel
    count = len(next(iter(groups.values())))
    shared = {
        name: np.tile(cells[series[0].selection], count) for name, cells in covariates.items()
    }
    return list(meters), stacked, shared


def _tile(rows: Samples, meters: list[int]) -> Samples:
    span, day = (None if x is None else np.tile(x, len(meters)) for x in (rows.span, rows.day))
    return Samples(
        meter=np.repeat(np.array(meters, np.int32), len(rows)),
        time=np.tile(rows.time, len(meters)),
        line=np.tile(np.asarray(rows.line, np.int32), len(meters)),
        span=span,
        day=day,
    )


def _in_unit_of(first: Series, other: Series) -> np.ndarray:
    if first.label.unit and other.label.unit and first.label.unit != other.label.unit:
        ratio = other.label.unit.scale / first.label.unit.scale
        return other.values * (ratio if ratio > 0 else 1)
    return other.values
