"""What formats share that give each reading with its own meter, register, start and length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.readers.notes import Notes, counted
from meterax.common.readers.samples import Measure, Quantity, Samples


class Interval(NamedTuple):
    """The registers of a channel are summed. A `span` of 0 is unknown."""

    meter: str
    channel: str
    register: str
    measure: Measure
    start: int
    span: int
    value: float
    line: int


def gather(
    rows: Sequence[Interval], broken: Sequence[int], what: str, notes: Notes
) -> tuple[list[str], list[Samples]]:
    """The meters and their samples. `broken` are the places of the `what` that were unreadable."""
    if broken:
        notes.warn(f"skipped {counted(len(broken), f'broken {what}')}, from {what} {broken[0]}")
    if not rows:
        raise notes.no_readings(f"this {notes.inferred['format']} file holds no electricity.")
    frame = pd.DataFrame(rows, columns=Interval._fields)
    frame["meter"], meters = pd.factorize(frame["meter"])
    samples = []
    for _, part in frame.groupby(["channel", "register", "measure"], sort=False):
        first, span = part.iloc[0], part["span"].to_numpy()
        total = first["measure"] is Measure.TOTAL
        values = part["value"].to_numpy(np.float64 if total else np.float32)
        samples.append(
            Samples(
                meter=part["meter"].to_numpy(np.int32),
                time=part["start"].to_numpy(),
                line=part["line"].to_numpy(),
                quantities=(
                    Quantity(first["channel"], first["measure"], values, first["register"]),
                ),
                span=span if span.any() and not total else None,
            )
        )
    return list(meters), samples
