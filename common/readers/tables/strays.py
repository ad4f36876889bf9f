"""What only looks like a series or a meter of its own: codes, sums, gas, and tariffs."""

import itertools

import numpy as np
import pandas as pd

from meterax.common.data.readings import LOAD
from meterax.common.readers.notes import Notes, listing
from meterax.common.readers.samples import DAY, EXPORT, HOUR, Samples
from meterax.common.readers.tables import words
from meterax.common.readers.tables.arithmetic import (
    FEWEST_ROWS,
    MOST_SERIES,
    ROWS_COMPARED,
    agree,
    energy_of,
    names_of,
)
from meterax.common.readers.tables.labels import Rank, parse_label
from meterax.common.readers.tables.series import Series
from meterax.common.readers.timeline.totals import sums_up


def without_codes(series: list[Series], notes: Notes) -> list[Series]:
    """Leaves out columns without a unit that hold one code, identifiers or row numbers."""

    def is_code(one: Series) -> bool:
        values = one.values[:ROWS_COMPARED]
        values = values[~np.isnan(values)]
        if one.label.unit or len(values) < FEWEST_ROWS:
            return False
        if values.min() == values.max():
            return bool(values[0]) or one.label.unnamed
        few = values.min() >= 1e6 and len(np.unique(values)) < len(values) / FEWEST_ROWS
        return bool((few and not (values % 1).any()) or (np.diff(values) == 1).all())

    codes = [one for one in series if is_code(one)] if len(series) > 1 else []
    # An idle register beside others is no code, and its words say so.
    codes = [
        x for x in codes if not (x.label.part or x.label.outgoing or x.label.rank < Rank.VALUE)
    ]
    if not codes or len(codes) == len(series):
        return series
    notes.warn(f"left out {names_of(codes)}, as codes and not readings; --layout=wide keeps them")
    notes.guess("that some columns are codes", "--ignore_columns")
    return [one for one in series if one not in codes]


def without_coarser(series: list[Series], notes: Notes) -> list[Series]:
    """Leaves out a series that gives the energy of another again, at a longer step."""
    if not 1 < len(series) <= MOST_SERIES:
        return series
    counts = {one: np.count_nonzero(~np.isnan(one.values)) for one in series}
    for coarse, fine in itertools.permutations(series, 2):
        if not (0 < counts[coarse] < 0.6 * counts[fine] and coarse in series and fine in series):
            continue
        meter = coarse.rows.meter[np.argmax(~np.isnan(coarse.values))]
        (stamps, totals), (time, values) = energy_of(coarse, meter), energy_of(fine, meter)
        if not sums_up(stamps, totals, time, values):
            continue
        step, what = (
            np.diff(stamps).min(initial=DAY),
            f"{names_of([coarse])} adds up {names_of([fine])}",
        )
        notes.guess(f"that {what}", "--load_columns")
        gone = coarse
        if stamps[0] < time[0] - step or stamps[-1] > time[-1] + step:
            covers = stamps[0] <= time[0] + step and stamps[-1] >= time[-1] - step
            gone = fine if covers and step <= HOUR else coarse
            notes.warn(
                f"{what}, but over another period; {names_of([gone])} is left out, and "
                f"--load_columns chooses"
            )
        notes.drop(f"{names_of([gone])}, since {what}")
        series = [one for one in series if one is not gone]
    return series


def are_tariffs(meter: np.ndarray, time: np.ndarray) -> bool:
    """Whether a few supposed meters take turns, to make one unbroken series between them."""
    if not 0 < meter.max() < 4 or not FEWEST_ROWS <= len(time) <= 4 * ROWS_COMPARED:
        return False
    order = np.argsort(time, kind="stable")
    gaps, turns = np.diff(time[order]), np.count_nonzero(np.diff(meter[order]))
    steady = gaps.min() > 0 and (gaps == gaps.min()).mean() > 0.95
    return bool(steady and meter.max() < turns < len(order) / 4)


def is_converted(kwh: np.ndarray, volume: np.ndarray) -> bool:
    """Whether energy is a volume of gas times its calorific value."""
    both = (kwh > 0) & (volume > 0)
    if both.sum() < FEWEST_ROWS / 2:
        return False
    ratios = kwh[both] / volume[both]
    return bool(np.median(ratios) > 8 and np.mean(abs(ratios / np.median(ratios) - 1) < 0.1) > 0.8)


def with_gas_marked(whole: Series, codes: np.ndarray, registers: list[str]) -> np.ndarray:
    """Each row's register. All rows of a meter whose kWh are its m³ again get that of the m³."""
    volumes = np.array([parse_label(name, is_register=True).volume for name in registers])
    if volumes.all() or not volumes.any():
        return codes
    rows = pd.DataFrame({"meter": whole.rows.meter, "time": whole.rows.time, "x": whole.values})
    pairs = rows[~volumes[codes]].merge(rows[volumes[codes]], on=["meter", "time"])
    gas = [
        meter
        for meter, own in pairs.groupby("meter")
        if is_converted(own["x_x"].to_numpy(), own["x_y"].to_numpy())
    ]
    return np.where(np.isin(whole.rows.meter, gas), volumes.argmax(), codes)


def total_of_meters(part: Samples, meters: list[str], notes: Notes) -> np.ndarray:
    """Which meter, if any, is called the total and is the sum of the others."""
    found = np.array([len(x) < 12 and bool(words.SUM.fullmatch(x.casefold())) for x in meters])
    if found.sum() == 1 and len(meters) > 2:
        values, is_total = np.nan_to_num(part.quantities[0].values), found[part.meter]
        times = np.unique(part.time, return_inverse=True)[1]
        if agree(np.bincount(times, values * is_total), np.bincount(times, values * ~is_total)):
            notes.warn(
                f"left out the meter {listing([meters[found.argmax()]])}, which is the sum of the "
                "others; --meter_column keeps it"
            )
            return found
    return np.zeros(len(meters), bool)


def without_coarse_channels(
    assigned: dict[Series, str], asked: bool, notes: Notes
) -> dict[Series, str]:
    """A register that was not asked for must not coarsen the one that was, nor bills a load."""
    load = max((len(one.rows) for one in assigned if assigned[one] == LOAD), default=0)
    others = [x for x in assigned if assigned[x] not in (LOAD, EXPORT) and len(x.rows) < 0.6 * load]
    others = [one for one in others if _typical_gap(one) > 1.5 * min(map(_typical_gap, assigned))]
    if others := [one for one in others if asked or _typical_gap(one) >= DAY - HOUR]:
        notes.warn(f"left out {listing([one.label.name for one in others])}, for its longer step")
    return {one: channel for one, channel in assigned.items() if one not in others}


def _typical_gap(series: Series) -> float:
    gaps = np.diff(np.unique(series.rows.time[series.rows.meter == series.rows.meter[0]]))
    return float(np.median(gaps)) if len(gaps) else np.inf
