"""A ridge regression for one smooth series, such as a feeder's load, refitted for every day.

A home is too noisy for it. On a sum it is about as good as the pretrained network, and errs in
other places. It explains the departure from the usual day by the departures of the weather and the
calendar, and then carries its latest errors forward.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from meterax.common.data.weather import TEMPERATURE
from meterax.forecasting.networks.base import HOLIDAY

_USUAL_DAYS, _DAILY_DECAY = 14, 0.8
_FITTED_DAYS, _HALF_LIFE_DAYS, _FEWEST_DAYS, _RIDGE = 56, 14, 10, 0.003
_TEMPERATURE_HOURS, _ERROR_HOURS = (0.3, 8, 24), (2, 16)


def regress(
    load: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    targets: np.ndarray,
    lead: int,
    per_day: int,
    first_slot: int,
) -> np.ndarray:
    """Forecasts of targets [origins, horizon] in series [time] on the wall clock.

    It is fitted on what was read `lead` steps before the first origin. NaN if that is too little.
    """
    issued, slots = targets[:, :1] - lead, first_slot + np.arange(len(load))
    known = {name: x for name, x in covariates.items() if np.isfinite(x[targets]).all()}
    off = np.fmax(slots // per_day % 7 >= 5, known.pop(HOLIDAY, 0.0))
    read = np.logical_and.reduce([np.isfinite(x) for x in (load, *known.values())])
    stop, made = issued[0, 0], np.full(targets.shape, np.nan)
    rows = np.arange(max(0, stop - _FITTED_DAYS * per_day), stop)
    if read[rows].sum() < _FEWEST_DAYS * per_day:
        return made
    # About one an hour, and at every time of day in turn.
    rows = rows[read[rows]][:: per_day // 24 + (per_day > 48) or 1]
    weights = 0.5 ** ((stop - rows) / per_day / _HALF_LIFE_DAYS)
    inputs = _inputs(known, off, 2 * np.pi * slots / per_day, per_day)
    ahead = (targets - issued).clip(0) + 1
    days_ahead = -(-ahead // per_day)
    for days in np.unique(days_ahead):
        usual, *others = _usual(np.stack([load, *inputs]), read, days * per_day, per_day)
        x = (inputs - others).T
        fitted = usual + x @ _ridge(x[rows], (load - usual)[rows], weights)
        errors, chosen = load - fitted, days_ahead == days
        gaps, which = np.unique(ahead[chosen], return_inverse=True)
        recent = [_smooth(np.nan_to_num(errors), hours, per_day) for hours in _ERROR_HOURS]
        lags = days * per_day, -(-days // 7) * 7 * per_day
        past = _earlier_errors(errors, recent, rows[None], gaps[:, None], lags)
        now = _earlier_errors(errors, recent, targets[chosen], ahead[chosen], lags)
        carried = (now * _ridge(past, errors[rows], weights)[which]).sum(1)
        made[chosen] = fitted[targets[chosen]] + carried
    return made


def _inputs(
    covariates: Mapping[str, np.ndarray], off: np.ndarray, angle: np.ndarray, per_day: int
) -> np.ndarray:
    """Returns [inputs, time]. Days off, and the temperature, act differently over the day."""
    waves = [wave(turns * angle) for turns in (1, 2, 3) for wave in (np.sin, np.cos)]
    found = [off, *(off * wave for wave in waves)]
    found += [x for name, x in covariates.items() if name != TEMPERATURE]
    if TEMPERATURE in covariates:
        felt = [_smooth(covariates[TEMPERATURE], hours, per_day) for hours in _TEMPERATURE_HOURS]
        found += [*felt, *(felt[1] * wave for wave in waves[:2])]
    return np.stack(found)


def _usual(series: np.ndarray, read: np.ndarray, lag: int, per_day: int) -> np.ndarray:
    """Averages series [n, time] over the same time on earlier days, from `lag` steps back."""
    total, weight, values = np.zeros(series.shape), np.zeros(len(read)), np.where(read, series, 0)
    for day in range(_USUAL_DAYS):
        back, share = lag + day * per_day, _DAILY_DECAY**day
        total[:, back:] += share * values[:, :-back]
        weight[back:] += share * read[:-back]
    return total / np.where(weight > 0, weight, np.nan)


def _smooth(series: np.ndarray, hours: float, per_day: int) -> np.ndarray:
    return pd.Series(series).ewm(alpha=1 - np.exp(-24 / per_day / hours)).mean().to_numpy()


def _earlier_errors(
    errors: np.ndarray, recent: list[np.ndarray], at: np.ndarray, gaps: np.ndarray, lags: tuple
) -> np.ndarray:
    """Returns the smoothed errors `gaps` before `at`, and the plain ones at the `lags`."""
    found = [x[(at - gaps).clip(0)] for x in recent] + [errors[(at - lag).clip(0)] for lag in lags]
    return np.nan_to_num(np.stack(np.broadcast_arrays(*found), -1))


def _ridge(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns the coefficients for x [..., rows, n], from the rows where `y` is known."""
    weighted = (np.nan_to_num(x) * (weights * np.isfinite(y))[:, None]).swapaxes(-1, -2)
    gram = weighted @ np.nan_to_num(x)
    gram += np.eye(x.shape[-1]) * (_RIDGE * gram + 1e-9)
    return np.linalg.solve(gram, weighted @ np.nan_to_num(y)[:, None])[..., 0]
