"""A group's own forecast, from the history of its sum."""

import warnings

import numpy as np

from meterax.common.data.readings import Readings
from meterax.common.data.wall_clock import WallClock
from meterax.common.errors import MeteraxWarning
from meterax.common.evaluation.metrics import row_means
from meterax.forecasting.backtests import Cases
from meterax.forecasting.covariates import covariate_rows
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.networks.analog import AnalogNet
from meterax.forecasting.quantiles import BAND
from meterax.forecasting.scales import TINY_KW
from meterax.forecasting.sum_regression import regress

_PROFILE_DAYS, _CALIBRATION_DAYS, _LEAST_SHARE_READ = 28, 28, 0.5
_WEIGHT_OF_THE_REGRESSION = 0.4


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


def forecast_sums(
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
        # The homes' own forecasts have given the warnings.
        with warnings.catch_warnings(action="ignore", category=MeteraxWarning):
            found = model.predict(sums, sums.times, targets[asked], np.zeros(len(runs), int), leads)
            if isinstance(model.network, AnalogNet):
                gap = _regressed(model, sums, targets[asked], cases.lead) - found[0]
                found += _WEIGHT_OF_THE_REGRESSION * np.nan_to_num(gap)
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
