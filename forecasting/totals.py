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
from meterax.common.data.wall_clock import WallClock
from meterax.common.errors import MeteraxError, MeteraxWarning, name_some
from meterax.common.evaluation.metrics import row_means
from meterax.common.parallel import as_models
from meterax.forecasting.backtests import Cases, Forecasts, Quantiles
from meterax.forecasting.covariates import covariate_rows
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.horizons import forecast_frame
from meterax.forecasting.networks.analog import AnalogNet
from meterax.forecasting.networks.baselines import WeeklyMean
from meterax.forecasting.pretrained import out_of_range, pretrained_params
from meterax.forecasting.quantiles import BAND
from meterax.forecasting.scales import TINY_KW
from meterax.forecasting.sum_regression import regress

TOTAL = "total"
Groups = Mapping[str, Sequence[str]]

# Of the sum's own forecast beside that of its homes. Only `AnalogNet` has learned from sums.
_WEIGHT_OF_THE_SUM = 0.8
_WEIGHT_OF_THE_REGRESSION = 0.4
_PROFILE_DAYS, _CALIBRATION_DAYS, _LEAST_SHARE_READ = 28, 28, 0.5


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
    network = (
        forecaster.network
        if one_for_all
        else WeeklyMean(forecaster.network.per_day, forecaster.horizon)
    )
    params = forecaster.params if one_for_all else {}
    if isinstance(network, AnalogNet) and not out_of_range(network.per_day, network.horizon):
        # Training on homes makes it forget sums.
        network = AnalogNet(network.per_day, network.horizon, covariates=network.covariates)
        params = as_models(pretrained_params())
    model = Forecaster(
        network,
        params,
        transfer=forecaster.transfer if params is forecaster.params else None,
        country=forecaster.country,
        levels=forecaster.levels,
    )
    own = _of_sums(model, readings, cases, np.split(members.indices, members.indptr[1:-1]))
    kw = np.nan_to_num(made.kw)
    if isinstance(network, AnalogNet):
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


def completed_sum(load: np.ndarray, stop: int, per_day: int) -> np.ndarray:
    """[time], the sum of load [homes, time] as if every home had always been read.

    A home that is missing counts with its mean day of the weeks before `stop`, and departs from
    that as the others do from theirs. Where under half of the usual load is read, it is NaN.
    """
    read = np.isfinite(load)
    if (read == read[:1]).all():
        return load.sum(0, float)
    first = max(0, stop - _PROFILE_DAYS * per_day)
    recent = np.pad(
        load[:, first:stop], ((0, 0), (first % per_day, -stop % per_day)), constant_values=np.nan
    )
    days = recent.reshape(len(load), -1, per_day).swapaxes(1, 2)
    usual = row_means(days.reshape(-1, days.shape[2])).reshape(len(load), per_day)
    usual = np.where(np.isnan(usual), np.nan_to_num(row_means(usual))[:, None], usual)
    sizes, usual = np.abs(usual).mean(1) + TINY_KW, usual[:, np.arange(load.shape[1]) % per_day]
    share = sizes @ read / sizes.sum()
    return usual.sum(0) + np.nansum(load - usual, 0) / np.where(
        share >= _LEAST_SHARE_READ, share, np.nan
    )


def _of_sums(
    model: Forecaster, readings: Readings, cases: Cases, groups: list[np.ndarray]
) -> np.ndarray:
    """[1 + levels, groups, origins, horizon]. Origins of one day and membership share a history."""
    per_day, origins = model.network.per_day, cases.targets[:, 0]
    start = max(
        0, origins[0] - cases.lead - model.network.lookback - 2 * _CALIBRATION_DAYS * per_day
    )
    readings, targets = readings.between(start, None), cases.targets - start
    made = np.full(
        (1 + len({*BAND, *model.levels}), len(groups), *targets.shape), np.nan, np.float32
    )
    for number, rows in enumerate(groups):
        present = cases.possible[rows]
        changes = np.diff(present, axis=1).any(0) | (np.diff((origins - origins[0]) // per_day) > 0)
        runs = np.split(np.arange(len(origins)), np.flatnonzero(changes) + 1)
        if not (runs := [run for run in runs if present[:, run[0]].any()]):
            continue
        issued = [targets[run[0], 0] - cases.lead for run in runs]
        load = [
            completed_sum(readings.load[rows[present[:, run[0]]]], stop, per_day)
            for run, stop in zip(runs, issued, strict=True)
        ]
        covariates = {
            name: np.tile(row_means(x[rows].T), (len(runs), 1))
            for name, x in readings.covariates.items()
        }
        names = tuple(map(str, range(len(runs))))
        sums = Readings(
            np.stack(load)[..., None], names, readings.start, readings.step, covariates=covariates
        )
        asked = np.stack([np.pad(run, (0, max(map(len, runs)) - len(run)), "edge") for run in runs])
        leads = np.full(len(runs), cases.lead) if cases.lead else None
        with warnings.catch_warnings(
            action="ignore", category=MeteraxWarning
        ):  # The homes gave them.
            found = model.predict(sums, sums.times, targets[asked], np.zeros(len(runs), int), leads)
            if isinstance(model.network, AnalogNet):
                apart = _regressed(model, sums, targets[asked], cases.lead) - found[0]
                found += _WEIGHT_OF_THE_REGRESSION * np.nan_to_num(apart)
        made[:, number, asked] = found
    return made


def _regressed(model: Forecaster, sums: Readings, targets: np.ndarray, lead: int) -> np.ndarray:
    wall, names = WallClock.of(sums), model.network.covariates
    rows = covariate_rows(model.network, sums, wall, model.country)
    known = {} if rows is None else dict(zip(names, rows[0].T, strict=False))
    return np.stack(
        [
            regress(load, known, slots, lead, wall.per_day, wall.first_slot)
            for load, slots in zip(wall.load(sums), wall.index(sums.times)[targets], strict=True)
        ]
    )


def _corrections(members: Any, doubt: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """[meters, horizon]: a lone group closes its share of `gaps`, less certain homes the most."""
    shared = (members.multiply(doubt[None]) @ members.T).toarray()
    system = shared + np.diag(np.diag(shared) * (1 / _WEIGHT_OF_THE_SUM - 1) + 1e-12)
    return doubt[:, None] * (members.T @ np.linalg.solve(system, np.nan_to_num(gaps)))
