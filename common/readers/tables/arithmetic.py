"""Which series are load and export by their numbers, where names mislead or say nothing."""

import dataclasses
import re

import numpy as np
import pandas as pd

from meterax.common.data.readings import LOAD
from meterax.common.readers.notes import Notes, listing
from meterax.common.readers.samples import EXPORT, HOUR
from meterax.common.readers.tables import words
from meterax.common.readers.tables.labels import Rank
from meterax.common.readers.tables.series import Series

MOST_SERIES = 12
FEWEST_ROWS = 12
ROWS_COMPARED = 50_000


def as_one_home(series: list[Series], notes: Notes) -> dict[Series, str] | None:
    """The channels of columns that look like meters, if they prove to be the parts of one."""
    if len(series) > MOST_SERIES or len(values := side_by_side(series)) < FEWEST_ROWS:
        return None
    channels = _net_and_parts(series, values) or _whole_and_parts(series, values)
    channels = channels or _pair(series, values) or _tariffs(series, values, notes)
    if channels:
        load = [one for one, channel in channels.items() if channel == LOAD]
        notes.warn(
            f"by their numbers, {names_of(series)} belong to one meter, whose load is "
            f"{names_of(load)}; --load_columns or --layout=wide overrules"
        )
        notes.guess("that the columns are one meter", "--load_columns or --layout=wide")
    return channels


def without_net(
    channels: dict[Series, str], series: list[Series], notes: Notes
) -> dict[Series, str]:
    """A load that is net of the export beside it would count that twice, so import replaces it."""
    load, export = ([x for x in channels if channels[x] == name] for name in (LOAD, EXPORT))
    others = [one for one in series if one not in (*load, *export) and not one.label.outgoing]
    if len(load) != 1 or len(series) > MOST_SERIES:
        return channels
    parts = [one for one in others if one.label.part and not one.label.rest]
    if not export and len(series) > 1:
        values = side_by_side(series)
        found = _net_and_parts(series, values) if (load[0].values < 0).any() else None
        outward = [x for x in others if x.label.rank is Rank.NONE and _never_positive(x.values)]
        if (found and load[0] not in found) or len(outward) == 1:
            kept = {one: name for one, name in channels.items() if not found or one is not load[0]}
            found = found or {outward[0]: EXPORT}
            notes.warn(
                f"by the numbers, {names_of([x for x in found if found[x] == EXPORT])} is export; "
                f"--load_columns overrules"
            )
            notes.guess("which column is export", "--load_columns")
            return kept | found
    if not export:
        return channels
    columns = dict(zip(series, side_by_side(series).T, strict=True))
    net, out = columns[load[0]], np.abs(sum((columns[one] for one in export), np.zeros(1)))
    if out.any() and (load[0].label.rank is not Rank.IMPORT or (net < 0).any()):
        for group in filter(None, (*([one] for one in others), parts, others)):
            if agree(net + out, sum(columns[one] for one in group), out > 0):
                notes.drop(f"{names_of(load)}, which is {names_of(group)} less the export")
                notes.guess(f"that {names_of(load)} is net of the export", "--load_columns")
                kept = {one: name for one, name in channels.items() if name != LOAD}
                return kept | dict.fromkeys(group, LOAD)
        if (net < 0).sum() > 2 and (net + out >= -0.011 - 0.01 * out).all():
            notes.warn(
                f"{names_of(load)} is net of {names_of(export)}, which is added back to give the "
                f"import; --load_columns overrules"
            )
            notes.guess(f"that {names_of(load)} is net of the export", "--load_columns")
            added = (dataclasses.replace(one, values=np.abs(one.values)) for one in export)
            return channels | dict.fromkeys(added, LOAD)
    return channels


def with_positive_export(channels: dict[Series, str], notes: Notes) -> dict[Series, str]:
    """A meter's export that is hardly ever positive has its sign by convention."""
    turned = {}
    for one, channel in channels.items():
        if channel == EXPORT and (one.values < 0).any():
            below, above = (
                np.bincount(one.rows.meter, x) for x in (one.values < 0, one.values > 0)
            )
            if (negative := below > 20 * above).any():
                notes.inferred["export_sign"] = "written as negative"
                signed = np.where(negative[one.rows.meter], 0 - one.values, one.values)
                one = dataclasses.replace(one, values=signed)
        turned[one] = channel
    return turned


def _net_and_parts(series: list[Series], values: np.ndarray) -> dict[Series, str] | None:
    """If the one series of both signs is some others less the rest, those are load and export."""
    mixed = (values < 0).any(axis=0) & (values > 0).any(axis=0)
    parts = np.flatnonzero(~mixed & values.any(axis=0))
    if mixed.sum() != 1 or len(parts) < 2 or len(values) < FEWEST_ROWS:
        return None
    net, sizes = values[:, mixed.argmax()], np.abs(values[:, parts])
    signs = np.linalg.lstsq(sizes, net)[0].round()
    if set(signs) - {0} != {-1, 1} or not agree(net, sizes @ signs):
        return None
    pairs = zip(parts.tolist(), signs, strict=True)
    return {series[i]: LOAD if sign > 0 else EXPORT for i, sign in pairs if sign}


def _whole_and_parts(series: list[Series], values: np.ndarray) -> dict[Series, str] | None:
    for index, whole in enumerate(series if values.any(axis=0).sum() > 2 else ()):
        if agree(values[:, index], values.sum(axis=1) - values[:, index]):
            return {x: words.fold(x.label.name).replace(" ", "_") for x in series} | {whole: LOAD}
    return None


def _pair(series: list[Series], values: np.ndarray) -> dict[Series, str] | None:
    """A load beside its negative export, or the same load as energy and as power."""
    for first, second in (series, series[::-1]) if len(series) == 2 else ():
        if _never_positive(second.values) and not (first.values < 0).any():
            return {first: LOAD, second: EXPORT}
        units, meter = (first.label.unit, second.label.unit), first.rows.meter[0]
        if [unit and unit.energy for unit in units] == [True, False]:
            energy, power = energy_of(first, meter)[1], energy_of(second, meter)[1]
            if len(energy) == len(power) and agree(energy, power):
                return {first: LOAD}
    return None


def _never_positive(values: np.ndarray) -> bool:
    return bool((values < 0).sum() > 2 and not (values > 0).any())


def _tariffs(series: list[Series], values: np.ndarray, notes: Notes) -> dict[Series, str] | None:
    """Homes draw power at the same time. Tariffs take turns, and so do import and export."""
    incoming = [one for one in series if not one.label.outgoing]
    running = values[:, [one in incoming for one in series]] != 0
    alone = running.sum(axis=1) == 1
    turns = np.count_nonzero(np.diff(running[alone].argmax(axis=1)))
    # A meter with one tariff still has a register for the second.
    numbered = all(x.label.rank <= Rank.CONSUMPTION and x.label.rest in "1234" for x in incoming)
    if (turns < 2 and not numbered) or alone.sum() < max(
        0.85 * running.any(axis=1).sum(), len(values) / 2
    ):
        return None
    alike = len({re.sub(r"\d+|\b[a-z]$", "", one.label.words) for one in incoming}) == 1
    if not alike or any(one.label.says(name) for one in incoming for name in words.METER):
        raise notes.error(
            f"{names_of(incoming)} take turns, as tariffs do, or import and export. Give "
            f"--load_columns and any --export_columns, or --layout=wide if each is a meter."
        )
    return {one: LOAD if one in incoming else EXPORT for one in series}


def side_by_side(series: list[Series]) -> np.ndarray:
    """[times, series] in one unit, for some of the rows. Running totals give their rises."""
    if all(one.rows is series[0].rows for one in series):
        some = slice(None, None, 1 + len(series[0].values) // ROWS_COMPARED)
        values = np.stack([one.values[some] for one in series], axis=1)
    else:
        meter = series[0].rows.meter[0]
        own = (pd.Series(x.values, x.rows.time)[x.rows.meter == meter] for x in series)
        values = pd.concat([x[~x.index.duplicated()] for x in own], axis=1, sort=True).to_numpy()
    values = values * np.array([[x.label.unit.scale if x.label.unit else 1 for x in series]])
    changes = np.nan_to_num(np.diff(values, axis=0))
    if len(changes) > 2 and max((changes >= 0).mean(0).min(), (changes <= 0).mean(0).min()) > 0.98:
        return np.abs(changes)
    return np.nan_to_num(values)


def agree(first: np.ndarray, second: np.ndarray | int, telling: np.ndarray | None = None) -> bool:
    """Within rounding, in nearly all rows and in nearly all the `telling` ones."""
    slack = min(0.0151, 0.05 * np.abs(first).mean())
    close = np.isclose(first, second, 0.005, slack)
    telling = first != 0 if telling is None else telling
    return bool(telling.any() and min(close.mean(), close[telling].mean()) > 0.95)


def energy_of(one: Series, meter: int) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero((one.rows.meter == meter) & ~np.isnan(one.values))
    rows = rows[np.argsort(one.rows.time[rows], kind="stable")]
    time, unit = one.rows.time[rows], one.label.unit
    hours = np.median(np.diff(time)) / HOUR if unit and not unit.energy and len(rows) > 1 else 1
    return time, one.values[rows] * (unit.scale if unit else 1) * hours


def names_of(series: list[Series]) -> str:
    return listing([one.label.name for one in series])
