"""Forecasts of sums of meters, such as a feeder's load, that agree with the homes' own.

A sum is far smoother than its homes, and their errors partly cancel, so their quantiles do not add
up. The model forecasts the sum's own history too. That gives the band, and a second opinion on the
mean, to which the homes' forecasts are reconciled by weighted least squares. All that this needs
of the homes are sums over a group, and all that it sends back is one correction for each group.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.names import positions
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.forecasting.backtests import Cases, Forecasts, Quantiles
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.horizons import forecast_frame
from meterax.forecasting.networks.baselines import WeeklyMean
from meterax.forecasting.scales import TINY_KW
from meterax.forecasting.sums import forecast_sums

TOTAL = "total"
Groups = Mapping[str, Sequence[str]]

# Of the sum's own forecast beside that of its homes.
_WEIGHT_OF_THE_SUM = 0.8


class Totals(NamedTuple):
    """Forecasts whose means add up.

    Attributes:
        homes: [meters, origins, horizon], reconciled.
        sums: [groups, origins, horizon], NaN where no meter of a group was forecast.
        groups: their names.
        members: a sparse [groups, meters], one where a meter belongs.
    """

    homes: Forecasts | Quantiles
    sums: Forecasts | Quantiles
    groups: tuple[str, ...]
    members: Any


class WithTotals(NamedTuple):
    """`meter, time, kw, q10, q90`; and the same with `group`, and the number of `meters` in it."""

    meters: pd.DataFrame
    totals: pd.DataFrame


def forecast_totals(
    forecaster: Forecaster,
    readings: Readings,
    groups: Groups | None = None,
    origin: clock.Stamp | None = None,
) -> WithTotals:
    """As `Forecaster.forecast_from`, with sums whose means are those of their meters added up.

    `groups` gives the meters of each, and they may overlap. By default there is the `total` of all.
    """
    groups = {TOTAL: readings.meters} if groups is None else groups
    readings, cases, made = forecaster.from_origin(readings, origin)
    homes, sums, names, members = reconcile(forecaster, readings, cases, made, groups)

    def frame(names: Sequence[str], made: Forecasts | Quantiles) -> pd.DataFrame:
        return forecast_frame(
            np.array(names), readings.times, cases.targets.repeat(len(names), 0), made
        )

    totals = frame(names, sums).rename(columns={"meter": "group"})
    totals["meters"] = np.diff(members.indptr).repeat(cases.targets.size)
    if len(empty := totals.group[totals.meters == 0].unique()):
        warnings.warn(
            f"Left out the group {name_some(empty)}: none of its meters is forecast.",
            MeteraxWarning,
            2,
        )
    return WithTotals(
        frame(readings.meters, homes), totals[totals.meters > 0].reset_index(drop=True)
    )


def reconcile(
    forecaster: Forecaster,
    readings: Readings,
    cases: Cases,
    made: Forecasts | Quantiles,
    groups: Groups,
) -> Totals:
    """From the homes' own forecasts `made`. A group is those of its meters that are forecast."""
    members = membership(readings.meters, groups)
    one_for_all = forecaster.meters is None and forecaster.clusters is None and not forecaster.known
    network, params = (
        forecaster.network.for_sums(forecaster.params)
        if one_for_all
        else (WeeklyMean(forecaster.network.per_day, forecaster.horizon), {})
    )
    model = Forecaster(
        network,
        params,
        transfer=forecaster.transfer if params is forecaster.params else None,
        country=forecaster.country,
        levels=forecaster.levels,
    )
    own = forecast_sums(model, readings, cases, np.split(members.indices, members.indptr[1:-1]))
    kw = np.nan_to_num(made.kw)
    if network.knows_sums:
        doubt = np.nan_to_num(made.q90 - made.q10).mean(2) + TINY_KW * cases.possible
        for origin in range(kw.shape[1]):
            kw[:, origin] += _corrections(
                members, doubt[:, origin], own[0, :, origin] - members @ kw[:, origin]
            )
    floors = np.where(
        np.logical_or.reduce(np.nan_to_num(made.q10) < 0, 2, keepdims=True), -np.inf, 0
    )
    kw = np.maximum(kw, floors).astype(np.float32)
    homes = jax.tree.map(lambda x: np.maximum(x - made.kw + kw, floors).astype(np.float32), made)
    total = (members @ kw.reshape(len(kw), -1)).reshape(own.shape[1:])
    lowest = np.where(members @ np.isinf(floors[..., 0]).astype(float) > 0, -np.inf, 0)[..., None]
    sums = model.named(np.maximum(own - own[0] + total, lowest).astype(np.float32))
    return Totals(homes, sums, tuple(groups), members)


def membership(meters: Sequence[str], groups: Groups) -> Any:
    from scipy import sparse

    if jax.process_count() > 1:
        raise MeteraxError("--total and --groups need all the meters in one process.")
    rows = [np.unique(positions(meters, list(names))) for names in groups.values()]
    rows = [row[row >= 0] for row in rows]
    if not any(map(len, rows)):
        raise MeteraxError(
            f"No group has any of the meters {name_some(meters, 4)}. Check the names in --groups."
        )
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array(
        (np.ones(starts[-1]), np.concatenate(rows), starts), (len(rows), len(meters))
    )


def _corrections(members: Any, doubt: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """[meters, horizon]: a lone group closes its share of `gaps`, less certain homes the most."""
    shared = (members.multiply(doubt[None]) @ members.T).toarray()
    system = shared + np.diag(np.diag(shared) * (1 / _WEIGHT_OF_THE_SUM - 1) + 1e-12)
    return doubt[:, None] * (members.T @ np.linalg.solve(system, np.nan_to_num(gaps)))
