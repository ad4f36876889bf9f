"""Which homes are sources, which validate, and which play the new ones."""

import dataclasses
from typing import NamedTuple

import numpy as np

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import shuffled
from meterax.common.errors import MeteraxError
from meterax.forecasting.transfer import MOST_DAYS

_VALIDATION_SHARE = 0.25


class Roles(NamedTuple):
    sources: tuple[str, ...]
    validation: tuple[str, ...]
    targets: tuple[str, ...]


def assign_roles(meters: tuple[str, ...], target_share: float, seed: int = 0) -> Roles:
    """A quarter of the other homes validate, which gives He's 30, 10 and 60 at a share of 0.6."""
    if len(meters) < 3:
        raise MeteraxError(
            "A cold start needs three meters or more, for a source, a validation home and a "
            f"target, and there {'is 1' if len(meters) == 1 else f'are {len(meters)}'} with enough "
            "readings. Give more meters."
        )
    drawn = shuffled(meters, seed)
    count = int(np.clip(round(target_share * len(meters)), 1, len(meters) - 2))
    return Roles(*split_sources(drawn[count:], seed), tuple(sorted(drawn[:count])))


def split_sources(meters: tuple[str, ...], seed: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The sources, and the validation homes."""
    drawn, count = shuffled(meters, seed), max(1, round(_VALIDATION_SHARE * len(meters)))
    return tuple(sorted(drawn[count:])), tuple(sorted(drawn[:count]))


def check_history_days(days: int) -> None:
    if not 1 <= days <= MOST_DAYS:
        raise MeteraxError(f"--history_days is from 1 to {MOST_DAYS}, not {days}.")


def as_newcomers(readings: Readings, test_from: int, history_days: int) -> Readings:
    """The meters as if they had joined `history_days` before the index `test_from`."""
    kw = readings.kw.copy()
    kw[:, : max(0, test_from - history_days * clock.steps_per_day(readings.step))] = np.nan
    return dataclasses.replace(readings, kw=kw)
