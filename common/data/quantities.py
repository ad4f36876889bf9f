"""What is forecast: the load that a meter draws, what it exports, or the difference."""

import dataclasses
import warnings

import numpy as np

from meterax.common.data.readings import EXPORT, LOAD, Readings
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.settings import check_choice

QUANTITIES = (LOAD, "net", EXPORT)

_MOST_UNMATCHED = 0.1


def with_quantity(readings: Readings, quantity: str) -> Readings:
    """With that quantity as the only channel, under its name. Doing it twice changes nothing.

    A meter exports nothing until its first export reading. From there on, an interval needs both.
    """
    check_choice("quantity", quantity, QUANTITIES)
    if readings.channels == (quantity,):
        return readings
    if quantity == LOAD:
        return dataclasses.replace(
            readings.only_load("Give --quantity=net to subtract it."),
            covariates=readings.covariates,
        )
    if EXPORT in readings.channels:
        export = readings.kw[:, :, readings.channels.index(EXPORT)]
        begun = np.logical_or.accumulate(np.isfinite(export), 1)
        export = np.where(begun, export, 0 * readings.load)
    elif quantity == EXPORT:
        raise MeteraxError(
            f"The data has no export, only {name_some(readings.channels)}. Name its column with "
            "--export_columns."
        )
    else:
        export = np.zeros_like(readings.load)
        if len(others := readings.channels[1:]) or not (readings.load < 0).any():
            unused = f" Not subtracted: {name_some(others)}." * bool(others)
            warnings.warn(
                f"The data has no export, so its net load is its load.{unused}", MeteraxWarning, 2
            )
    kw = export if quantity == EXPORT else readings.load - export
    if (lost := (np.isfinite(readings.load) & np.isnan(kw)).mean(1) > _MOST_UNMATCHED).any():
        names = name_some(np.array(readings.meters)[lost])
        message = f"Export is missing beside much of the load of {names}. Those intervals are gaps."
        warnings.warn(message, MeteraxWarning, 2)
    return dataclasses.replace(readings, kw=kw[..., None], channels=(quantity,))
