"""Whether the chosen load is what the meter draws from the grid: all of it, and no more."""

import dataclasses

import numpy as np

from meterax.common.data.readings import LOAD
from meterax.common.readers.notes import Notes
from meterax.common.readers.samples import DAY, EXPORT, HOUR
from meterax.common.readers.tables import words
from meterax.common.readers.tables.arithmetic import agree, names_of, side_by_side
from meterax.common.readers.tables.labels import Rank
from meterax.common.readers.tables.series import Series


def without_gross(
    channels: dict[Series, str], series: list[Series], notes: Notes
) -> dict[Series, str]:
    """Use that includes the home's own generation gives way to the import."""
    load, export = ([x for x in channels if channels[x] == name] for name in (LOAD, EXPORT))
    made = [one for one in series if one.label.outgoing and not one.label.says(words.EXPORT)]
    # The series that give the generation which is used at home, with their signs.
    signs = {one: 1 for one in series if one.label.says(words.SELF_USE) and one not in load}
    if len(signs) != 1:
        apart = len(made) == len(export) == 1 and made != export
        signs = {made[0]: 1, export[0]: -1} if apart else {}
    if len(load) != 1 or not signs:
        return channels
    use, parts, source = load[0], [*load, *signs], names_of([*signs][:1])
    if use.label.rank is Rank.IMPORT or use.label.says(words.GRID):
        return channels
    columns = dict(zip(series, side_by_side(series).T, strict=True))
    gross, own = columns[use], np.sum([sign * abs(columns[x]) for x, sign in signs.items()], 0)
    # A home uses some power all the time, but often imports none while it generates.
    if not (own > 0).any() or (gross[own > 0] > 0).mean() < 0.95:
        return channels
    found = [x for x in series if x not in parts and agree(gross - own, columns[x], own > 0)]
    alike = all(_same_rows(x, use) and x.label.unit == use.label.unit for x in parts)
    # Over a whole day, import may well exceed the generation that is used at home.
    fine = np.diff(np.unique(use.rows.time[:5000])).min(initial=DAY) <= HOUR
    running = not 0.02 < (np.diff(use.values) < 0).mean() < 0.98
    if not found and alike and fine and not running and not _exceeds(own, gross):
        rest = use.values - sum(sign * abs(one.values) for one, sign in signs.items())
        label = dataclasses.replace(use.label, name=f"{use.label.name} less own generation")
        found = [dataclasses.replace(use, label=label, values=np.maximum(rest, 0).round(9))]
    if not found:
        notes.warn(
            f"{names_of(load)} is the load, but may include own generation, as in {source}; "
            "--load_columns chooses"
        )
        return channels
    notes.warn(
        f"by the numbers, {names_of(load)} includes own generation, as in {source}, so the load "
        f"is {names_of(found[:1])}; --load_columns overrules"
    )
    notes.guess(f"that {names_of(load)} is gross use", "--load_columns")
    return channels | {use: "gross_use", found[0]: LOAD}


def with_other_import(
    channels: dict[Series, str], series: list[Series], notes: Notes
) -> dict[Series, str]:
    """Adds a tariff that cannot be a part of the load, and names whatever else may be import."""
    load = [one for one in channels if channels[one] == LOAD]
    others = [x for x in series if channels.get(x) not in (LOAD, EXPORT) and _may_add(x, load)]
    if not others or not load or any(x.label.says(words.MAINS, words.GRID) for x in load):
        return channels
    columns = dict(zip(load + others, side_by_side(load + others).T, strict=True))
    whole = np.sum([columns[one] for one in load], axis=0)
    generates = any(one.label.outgoing for one in series)
    parts = [one for one in others if one.label.part]
    tariffs = [one for one in parts if not one.label.says(words.CONTROLLED)]
    for group in (others, parts, tariffs, *([one] for one in others)):
        if agree(whole, sum(columns[one] for one in group)):
            others = [one for one in others if one not in group]
    doubtful, separate = [], []
    for one in others:
        label, beyond = one.label, _exceeds(columns[one], whole)
        contains = beyond and not _exceeds(whole, columns[one])
        worded = label.part or label.rank < Rank.NONE or "register_column" in notes.inferred
        gross = contains or (not label.rest and label.rank > Rank.IMPORT)
        if generates and gross and not label.part:
            continue
        if beyond or (worded and not any(x.label.says(words.SUM) for x in load)):
            doubtful.append(one)
        dense = np.isfinite(one.values).sum() > 0.6 * np.isfinite(load[0].values).sum()
        if beyond and dense and not contains and (label.part or load[0].label.part):
            separate.append(one)
    if len(doubtful) == 1 and separate == doubtful and not separate[0].label.rest:
        notes.warn(
            f"{names_of(separate)} is at times more than {names_of(load)} and so no part of it; "
            "the load is their sum, and --load_columns overrules"
        )
        notes.guess(f"that {names_of(separate)} adds to the load", "--load_columns")
        return channels | {separate[0]: LOAD}
    if doubtful:
        notes.warn(
            f"the load is {names_of(load)}, without {names_of(doubtful)}; if that leaves out "
            "some import, give --load_columns with all that add up"
        )
    return channels


def _may_add(one: Series, load: list[Series]) -> bool:
    """Whether it is more than the load in another measure, or a flow behind the meter."""
    label = one.label
    kinds = {x.label.unit.energy for x in (one, *load) if x.label.unit}
    restates = not label.rest and (len(kinds) > 1 or label.says(words.REGISTER_TOTAL))
    inside = label.outgoing or label.says(words.SELF_USE, words.BATTERY) or (one.values < 0).any()
    return not (restates or inside) and bool((one.values > 0).any())


def _same_rows(first: Series, second: Series) -> bool:
    one, other = first.rows, second.rows
    return np.array_equal(one.time, other.time) and np.array_equal(one.meter, other.meter)


def _exceeds(first: np.ndarray, second: np.ndarray) -> bool:
    """By more than rounding, in more than a few of the rows in which `first` is above zero."""
    above = first > 1.02 * second + min(0.0151, 0.05 * np.abs(second).mean())
    return bool(above.sum() > 0.05 * (first > 0).sum())
