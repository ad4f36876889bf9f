"""Sums the registers of each file, and lays the files over one another."""

import dataclasses
from collections import defaultdict

import numpy as np

from meterax.common.data import spikes
from meterax.common.readers.notes import Notes, quoted
from meterax.common.readers.samples import HOUR, Measure, Quantity, stamp
from meterax.common.readers.timeline.duplicates import MANY_CONFLICTS
from meterax.common.readers.timeline.grid import Grid
from meterax.common.readers.timeline.intervals import Intervals

# A channel or a covariate: whether it is a covariate, and its name.
Key = tuple[bool, str]


def key_of(quantity: Quantity) -> Key:
    return quantity.measure is Measure.COVARIATE, quantity.channel


@dataclasses.dataclass
class Canvas:
    """The result so far: an array [meters, time] for each channel and covariate.

    If it is `screened`, `impossible` gathers the meter, cell and kW of readings that became gaps.
    """

    grid: Grid
    meters: list[str]
    layers: dict[Key, np.ndarray]
    policy: str | None
    screened: bool
    impossible: list[tuple[int, int, float]] = dataclasses.field(default_factory=list)
    counts: dict[Key, np.ndarray] = dataclasses.field(default_factory=dict)

    def paint(self, parts: list[Intervals], rows: np.ndarray, notes: Notes) -> None:
        """Adds one file, whose meters are `rows` of the result. Empties `parts` as it goes."""
        cells = np.array([self.grid.cells(part) for part in parts])
        first, stop = int(cells[:, 0].min()), int(cells[:, 1].max())
        registers: dict[Key, dict[str, np.ndarray]] = defaultdict(dict)
        while parts:
            part = parts.pop()
            for quantity in part.quantities:
                if quantity.register not in (known := registers[key_of(quantity)]):
                    known[quantity.register] = np.full((len(rows), stop - first), np.nan, "f4")
            targets = [registers[key_of(q)][q.register] for q in part.quantities]
            self.grid.fill(part, targets, first)
        for key in list(registers):
            summed = list(registers.pop(key).values())
            # In a sum, a sentinel would no longer look like one.
            several = self.screened and len(summed) > 1 and not key[0]
            gaps = [self.screen(one, rows, first, True) for one in summed if several]
            total = _sum(summed)
            for place in gaps:
                total[place] = np.nan
            self._overlay(key, total, rows, first, notes)

    def screen(
        self, kw: np.ndarray, rows: np.ndarray, first: int, only_sentinels: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Makes gaps of impossible readings in kw [`rows`, time from `first`], and says where."""
        hours = np.diff(self.grid.edges)[first : first + kw.shape[1]] / HOUR
        row, cell = spikes.impossible(kw, hours)
        if only_sentinels:
            sure = spikes.is_sentinel(np.abs(kw[row, cell]), hours[cell])
            row, cell = row[sure], cell[sure]
        found = rows[row], cell + first, kw[row, cell]
        self.impossible += zip(*(values.tolist() for values in found), strict=True)
        kw[row, cell] = np.nan
        return row, cell

    def _overlay(
        self, key: Key, new: np.ndarray, rows: np.ndarray, first: int, notes: Notes
    ) -> None:
        place = (rows, slice(first, first + new.shape[1]))
        old = self.layers[key][place]
        fresh, known = ~np.isnan(new), ~np.isnan(old)
        if self.policy == "mean":
            if key not in self.counts:
                self.counts[key] = np.zeros(self.layers[key].shape, np.uint16)
            self.counts[key][place] += fresh
        if (both := fresh & known).any():
            notes.drop("readings that an earlier file also has")
            if not key[0]:
                self._check_agreement(old, new, both, rows, first, notes)
            if self.policy == "mean":
                new[both] = old[both] + (new[both] - old[both]) / self.counts[key][place][both]
            elif self.policy == "sum" and not key[0]:
                new[both] += old[both]
            elif self.policy != "last":
                new[both] = old[both]
        np.copyto(new, old, where=~fresh)
        self.layers[key][place] = new

    def _check_agreement(
        self,
        old: np.ndarray,
        new: np.ndarray,
        both: np.ndarray,
        rows: np.ndarray,
        first: int,
        notes: Notes,
    ) -> None:
        if (differ := both & ~np.isclose(old, new, rtol=1e-5, atol=1e-9)).any():
            row, cell = np.argwhere(differ)[0]
            what = (
                f"this and an earlier file give meter {quoted(self.meters[rows[row]])} different "
                f"values at {stamp(self.grid.edges[first + cell], self.grid.zone)}, and in "
                f"{differ.sum():,} of the {both.sum():,} intervals that both have"
            )
            if self.policy:
                notes.warn(f"{what}; --duplicates={self.policy} settled that")
            elif differ.sum() > max(MANY_CONFLICTS, both.sum() / 2):
                raise notes.error(
                    f"{what}, so they measure different things, such as import and export. Read "
                    "one of them, or give --meter_per_file if they are two meters."
                )
            else:
                raise notes.error(
                    f"{what}. Give --duplicates=first or last if one corrects the other, or "
                    "--meter_per_file if they are not the same meter."
                )


def _sum(registers: list[np.ndarray]) -> np.ndarray:
    """Tariffs take turns, so a blank in one is no gap. A blank in a phase or a circuit is."""
    if len(registers) == 1:
        return registers[0]
    known = ~np.isnan(registers)
    total = np.nansum(registers, axis=0)
    missing = ~known.any(axis=0)
    for present in known:
        in_service = (
            np.maximum.accumulate(present, 1) & np.maximum.accumulate(present[:, ::-1], 1)[:, ::-1]
        )
        expected = in_service & ~missing
        always_on = present.sum(1) > 0.8 * expected.sum(1)
        shared = (present & (known.sum(axis=0) > 1)).sum(1) > 0.5 * present.sum(1)
        total[expected & ~present & (always_on & shared)[:, None]] = np.nan
    total[missing] = np.nan
    return total
