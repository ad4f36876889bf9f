"""Turns series into samples in kW or kWh, once their channels are known."""

import re
from collections import defaultdict

import numpy as np

from meterax.common.readers.notes import Notes, quoted
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.samples import HOUR, Measure, Quantity
from meterax.common.readers.tables import words
from meterax.common.readers.tables.cumulative import climbs
from meterax.common.readers.tables.series import Series
from meterax.common.readers.tables.units import Unit, find_unit

# The mean load of a home or a shop, which a register in Wh would overshoot a thousandfold.
_PLAUSIBLE_KW = (0.01, 20.0)


def measure_all(
    channels: dict[Series, str], fallback: Unit | None, options: ReadOptions, notes: Notes
) -> dict[Series, Quantity]:
    """`fallback` is the unit of series that name none."""
    given = find_unit(options.unit or "")
    units = {series: series.label.unit or fallback for series in channels}
    # Where some lack a unit, the flag is for those.
    lacking = None in units.values()
    for series, stated in units.items():
        name = quoted(series.label.name)
        if stated and np.isnan(stated.scale) and not given:
            raise notes.error(
                f"the unit of {name} has a multiplier that is not known. Give the unit with its "
                "multiplier, as in --unit=10000kW, or give --ignore_columns."
            )
        if given and not (stated and lacking and stated.scale > 0):
            if (
                stated
                and stated.scale > 0
                and (stated.scale, stated.energy) != (given.scale, given.energy)
            ):
                notes.warn(f"the file gives {name} in {stated.name}, but --unit is {given.name}")
            units[series] = given
        elif stated and re.search(r"[(\[]10+ ?[kKM]?W[)\]]", series.label.name):
            notes.warn(f"{name} is read in units of {stated.name}; --unit overrules")
    verdicts: dict[Series, bool | None] = {}
    for series, unit in units.items():
        if unit and not unit.energy:
            verdicts[series] = False
        elif options.cumulative is None:
            verdicts[series] = climbs(series.rows, series.values, series.label, notes)
        else:
            verdicts[series] = options.cumulative
    if options.cumulative and not any(verdicts.values()):
        raise notes.error("--cumulative needs energy, but the values are power. Give --unit=kWh.")
    # A register that stands still, such as export in winter, is of one kind with its neighbours.
    beside_totals = any(verdicts.values())
    if beside_totals and options.cumulative is None:
        notes.guess("that the values are running totals", "--cumulative")
    assumed = None
    quantities, described = {}, defaultdict(list)
    for series, channel in channels.items():
        total = verdicts[series]
        if total is None:
            high = np.nanmax(series.values, initial=0) > 100
            total = beside_totals or (high and series.label.says(words.REGISTER_TOTAL))
        unit = units[series] or (assumed if total else None)
        if unit is None:
            unit = assumed = _assume_kwh(series, total, notes)
        measure = Measure.TOTAL if total else Measure.ENERGY if unit.energy else Measure.POWER
        values = series.values if unit.scale == 1 else series.values * unit.scale
        # Differences of a large total need all their digits.
        values = values.astype(np.float64 if total else np.float32, copy=False)
        quantities[series] = Quantity(channel, measure, values, series.label.name)
        described[unit.name].append(measure)
    notes.inferred["unit"] = ", ".join(described)
    if beside_totals or any(unit and unit.energy for unit in units.values()):
        totals = any(Measure.TOTAL in measures for measures in described.values())
        notes.inferred["cumulative"] = "yes" if totals else "no"
    return quantities


def _assume_kwh(series: Series, total: bool, notes: Notes) -> Unit:
    """Only a running total has a unit that its size gives away."""
    name = quoted(series.label.name)
    if total:
        notes.guess("the unit", "--unit")
        rows = np.flatnonzero(~np.isnan(series.values))
        rows = rows[series.rows.meter[rows] == series.rows.meter[rows[0]]] if len(rows) else rows
        rows = rows[np.argsort(series.rows.time[rows], kind="stable")]
        rises, hours = np.diff(series.values[rows]), np.diff(series.rows.time[rows]) / HOUR
        rising = (rises > 0) & (hours > 0)
        rate = np.median(rises[rising] / hours[rising]) if rising.any() else 0
        if _PLAUSIBLE_KW[0] <= rate <= _PLAUSIBLE_KW[1]:
            notes.warn(f"{name} has no unit; it rises like a home's meter in kWh. --unit overrules")
            return Unit("kWh", 1.0, energy=True)
    raise notes.error(
        f"nothing gives the unit of {name}. Look it up where the file came from: if it is "
        "electricity, give --unit=kWh, Wh or MWh for energy, or --unit=kW, W or MW for power."
    )
