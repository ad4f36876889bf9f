"""The running total of a register as energy between its readings."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.samples import Measure, Quantity, Recording, Samples, step_text

_LONGEST_DROPOUT = 500


def join_files(recordings: Sequence[Recording]) -> None:
    """Moves the readings of one register into one recording, so no energy falls between files."""
    groups: dict[tuple, list[Recording]] = {}
    for one in recordings:
        quantities = [quantity for part in one.samples for quantity in part.quantities]
        if len(one.samples) == 1 and quantities[0].measure is Measure.TOTAL:
            layout = [(q.channel, q.register, q.measure) for q in quantities]
            groups.setdefault((*one.meters, *layout), []).append(one)
    for first, *others in (group for group in groups.values() if len(group) > 1):
        first.samples = [Samples.joined([one.samples.pop() for one in (first, *others)])]


def differences(part: Samples, total: Quantity, longest: np.ndarray, notes: Notes) -> Samples:
    """Energy from each reading to the next. `longest` is the gap that each row may bridge."""
    rows = np.flatnonzero(~np.isnan(total.values))
    misread = _dropouts(part.meter[rows], total.values[rows])
    if misread.any():
        notes.warn(
            f"skipped {counted(misread.sum(), 'register reading')} out of line with the readings "
            f"on both sides, from line {part.line[rows[misread][0]]}"
        )
        rows = rows[~misread]
    same = np.diff(part.meter[rows]) == 0
    rise, span = np.diff(total.values[rows]), np.diff(part.time[rows])
    falls, silent = same & (rise < 0), same & (rise >= 0) & (span > longest[rows[:-1]])
    if falls.any():
        notes.warn(
            f"the register falls {counted(falls.sum(), 'time')}, from line "
            f"{part.line[rows[1:][falls][0]]}; those intervals are missing"
        )
    if rise[silent].any():
        notes.warn(
            f"{rise[silent].sum():,.6g} kWh fall in {counted(silent.sum(), 'gap')} of the register "
            f"longer than {step_text(longest.min())} and are left out; --max_gap bridges more"
        )
    keep = same & ~falls & ~silent
    energy = Quantity(total.channel, Measure.ENERGY, rise[keep].astype(np.float32), total.register)
    return dataclasses.replace(part.take(rows[:-1][keep]), quantities=(energy,), span=span[keep])


def _dropouts(meter: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Readings that dip or leap and then come back. After a true reset, none comes back."""
    misread = np.zeros(len(totals), bool)
    for low in np.flatnonzero((np.diff(totals) < 0) & (np.diff(meter) == 0)) + 1:
        if misread[low - 1]:
            continue
        ahead = totals[low : low + _LONGEST_DROPOUT][
            meter[low : low + _LONGEST_DROPOUT] == meter[low]
        ]
        before, fall = totals[low - 1], totals[low - 1] - totals[low]
        back = int(np.argmax(ahead >= before))
        earlier = totals[low - 2] if low > 1 and meter[low - 2] == meter[low] else np.inf
        if earlier <= totals[low] and back != 1:
            misread[low - 1] = True
        elif back and ahead[back] - ahead[back - 1] > 0.9 * fall:
            misread[low : low + back] = True
    return misread
