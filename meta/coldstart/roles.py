"""Which homes are sources, which validate, and which play the new ones."""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import shuffled
from meterax.common.errors import MeteraxError
from meterax.forecasting.horizons import has_history
from meterax.forecasting.in_home import MOST_DAYS

_VALIDATION_SHARE = 0.25


class Roles(NamedTuple):
    sources: tuple[str, ...]
    validation: tuple[str, ...]
    targets: tuple[str, ...]


def assign_roles(
    trainable: Collection[str], testable: Collection[str], target_share: float, seed: int = 0
) -> Roles:
    """A quarter of the other homes validate, which gives He's 30, 10 and 60 at a share of 0.6."""
    everyone = {*trainable, *testable}
    # Homes that can do nothing else are targets first.
    queue = sorted(shuffled(list(testable), seed), key=set(trainable).__contains__)
    count = min(max(1, round(target_share * len(everyone))), len(everyone) - 2)
    targets = queue[: max(0, count)]
    others = tuple(set(trainable) - set(targets))
    if not targets or len(others) < 2:
        raise MeteraxError(
            "A cold start needs three meters or more: a source and a validation home, each with a "
            f"day more than --history_days, and a target. The data has {len(trainable)} that can "
            f"teach, and {len(everyone)} that can be used at all. Give more meters."
        )
    return Roles(*split_sources(others, seed), tuple(sorted(targets)))


def split_sources(meters: tuple[str, ...], seed: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The sources, and the validation homes."""
    drawn, count = shuffled(meters, seed), max(1, round(_VALIDATION_SHARE * len(meters)))
    return tuple(sorted(drawn[count:])), tuple(sorted(drawn[:count]))


def check_history_days(days: int) -> None:
    if not 1 <= days <= MOST_DAYS:
        raise MeteraxError(f"--history_days is from 1 to {MOST_DAYS}, not {days}.")


def as_newcomers(readings: Readings, test_from: int, history_days: int) -> Readings:
    """The meters as if they had joined `history_days` before the index `test_from`.

    Those without a day of readings in that history, or with none after it, are left out.
    """
    kw = readings.kw.copy()
    kw[:, : max(0, test_from - history_days * clock.steps_per_day(readings.step))] = np.nan
    readings = dataclasses.replace(readings, kw=kw)
    able = has_history(readings, np.full((len(kw), 1), test_from))[:, 0]
    able &= np.isfinite(readings.load[:, test_from:]).any(1)
    return readings.select(np.array(readings.meters)[able].tolist())
