"""Cuts the values of a table into series: one for each column, register or both."""

import dataclasses
from collections import defaultdict

import numpy as np
import pandas as pd

from meterax.common.readers.notes import Notes, counted, listing, quoted
from meterax.common.readers.samples import Samples
from meterax.common.readers.tables import words
from meterax.common.readers.tables.labels import Label, Rank, parse_label


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """Values as written, for some rows. Series of the same rows share one `rows` object."""

    label: Label
    rows: Samples
    values: np.ndarray
    selection: np.ndarray | slice


def split_registers(
    whole: list[Series], codes: np.ndarray, names: list[str], asked: bool, notes: Notes
) -> list[Series]:
    """`codes` gives each row's register. With `asked`, a flag names registers, so none merge."""
    labels = [parse_label(name, is_register=True) for name in names]
    counts = np.bincount(codes, minlength=len(names))
    groups = defaultdict(list)
    for code, label in enumerate(labels):
        appliance = label.rest and (label.rank is Rank.NONE or label.says(words.APPLIANCE))
        appliance = appliance or (label.says(words.CONTROLLED) and label.says(words.FUEL))
        if label.volume or (label.says(words.NOT_ELECTRICITY) and not appliance):
            notes.drop(f"{counted(counts[code], 'row')} of {quoted(label.name)}")
        elif counts[code]:
            groups[label.outgoing, label.unit and label.unit.energy].append(code)
    if not groups:
        there = [name for name, count in zip(names, counts, strict=True) if count]
        raise notes.no_readings(f"there is no electricity here, only {listing(there)}.")
    series = []
    for group in groups.values():
        merge = not asked and _take_turns(whole[0].rows, codes, group, labels)
        if not asked and len(group) > 1:
            notes.guess("which registers make up the load", "--load_columns")
        for members in [group] if merge else [[code] for code in group]:
            selection = slice(None) if len(members) == len(names) else np.isin(codes, members)
            rows = whole[0].rows.take(selection)
            register = _merged_label([labels[code] for code in members])
            for column in whole:
                values = column.values[selection]
                if register.unit and len({labels[code].unit for code in members}) > 1:
                    scales = np.array([x.unit.scale if x.unit else np.nan for x in labels])
                    values = values * (scales / register.unit.scale)[codes[selection]]
                label = _combined(register, column.label, alone=len(whole) == 1)
                series.append(Series(label, rows, values, selection))
    return series


def _take_turns(rows: Samples, codes: np.ndarray, group: list[int], labels: list[Label]) -> bool:
    """Whether registers never share a time, as day and night tariffs do: they are one series."""
    if len(group) == 1:
        return True
    if any(labels[code].says(words.MAINS) for code in group):
        return False
    if len({labels[code].says(words.SUM) for code in group}) > 1:
        return False
    chosen = np.isin(codes, group)
    keys = pd.DataFrame({"meter": rows.meter[chosen], "time": rows.time[chosen]})
    shared = keys.duplicated().sum() - keys.assign(code=codes[chosen]).duplicated().sum()
    return bool(shared == 0)


def _merged_label(labels: list[Label]) -> Label:
    best = min(labels, key=lambda label: (bool(label.rest), label.rank))
    if len(labels) == 1:
        return best
    return dataclasses.replace(best, name=" + ".join(label.name for label in labels), part=False)


def _combined(register: Label, column: Label, alone: bool) -> Label:
    if alone and register.words:
        cumulative = " cumulative" * (column.says(words.REGISTER_TOTAL) and not register.rest)
        unit = register.unit or column.unit
        return dataclasses.replace(register, unit=unit, words=register.words + cumulative)
    label = parse_label(f"{register.words} {column.name}".strip())
    return dataclasses.replace(label, unit=column.unit or register.unit)
