"""A second model that forecasts the errors of the first (Xiong, section 4.1.3).

Both kinds learn from the validation span, and read only errors that are known at the origin.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.windows import masked_mean
from meterax.common.hardware import over_windows
from meterax.common.parallel import one_client, take
from meterax.common.training import Monitor
from meterax.common.training.descent import Pooled, annealed_adam
from meterax.common.training.fitting import Task, Training, Validation
from meterax.common.types import Params, PyTree
from meterax.forecasting.dayahead.inputs import DayAheadWindow, Series
from meterax.forecasting.dayahead.task import DayAheadTask, History, Places

_HELD_OUT = 0.2
_LONGEST_SEASON, _MOST_ARIMA_ERRORS = 48, 4000


class Errors(NamedTuple):
    """Of windows, in deviations of their meter: `past` [n, lookback] and `future` [n, horizon]."""

    places: Places
    past: jax.Array
    future: jax.Array
    scored: jax.Array


def correct(
    task: DayAheadTask, correction: Params, example: DayAheadWindow, errors: jax.Array
) -> jax.Array:
    """The errors to expect over the horizon, after `errors` [lookback]."""
    if "matrix" in correction:
        return correction["mean"] + correction["matrix"] @ (errors - correction["mean"])
    scaled = example._replace(load=errors / correction["size"])
    return correction["size"] * task.apply(correction["params"], scaled)[0]


def fit_correction(
    task: DayAheadTask, members: Params, spans: History, seed: int, monitor: Monitor
) -> tuple[Params, Places]:
    """The correction, and the windows to calibrate its intervals on."""
    places = spans.checks(spans.held_out(None))
    # Earlier errors are those of the training span, and smaller than any that will come.
    later = places.origin >= spans.validation_from + task.inputs.lookback
    places = places.where(later if later.mean() > 0.5 else slice(None))
    if task.settings.correction == "arima":
        shape = task.inputs.per_day, task.inputs.lookback, task.inputs.horizon
        return fit_arima(_errors_in_order(task, members, spans), *shape), places
    errors = _errors(task, members, spans.series, places)
    days, day = np.unique(
        (spans.stop - 1 - places.origin) // task.inputs.per_day, return_inverse=True
    )
    held = np.random.default_rng(seed).permutation(len(days))[day] < _HELD_OUT * len(days)
    parts = [take(errors, rows) for rows in (~held | held.all(), held)]
    return _transfer(task, take(members, 0), spans.series, parts, seed, monitor), places.where(held)


def transfer_steps(task: DayAheadTask) -> int:
    return min(task.settings.steps // 4 + 1, 2000)


def fit_arima(errors: np.ndarray, per_day: int, lookback: int, horizon: int) -> dict[str, Any]:
    """ARIMA(2, 0, 1) with a daily term, as the matrix that forecasts from the last `lookback`."""
    from scipy.linalg import toeplitz
    from statsmodels.tsa.arima.model import ARIMA
    from statsmodels.tsa.arima_process import arma_acovf

    errors = errors.astype(float)
    daily = 2 < per_day <= _LONGEST_SEASON and len(errors) > 3 * per_day
    season = (1, 0, 0, per_day) if daily else (0, 0, 0, 0)
    with warnings.catch_warnings(action="ignore"):  # Of starting values and slow convergence.
        fitted = ARIMA(errors, order=(2, 0, 1), seasonal_order=season).fit()
    polynomials = fitted.polynomial_reduced_ar, fitted.polynomial_reduced_ma
    covariance = toeplitz(arma_acovf(*polynomials, lookback + horizon))
    matrix = np.linalg.solve(covariance[:lookback, :lookback], covariance[:lookback, lookback:]).T
    return {"matrix": matrix.astype(np.float32), "mean": np.float32(fitted.params[0])}


def _errors_in_order(task: DayAheadTask, members: Params, spans: History) -> np.ndarray:
    """The validation span's last errors, of one meter after another, with NaN between."""
    width = min(task.inputs.horizon, task.inputs.per_day)
    windows = spans.windows(spans.held_out(None))
    most = max(1, _MOST_ARIMA_ERRORS // width)
    origins = np.arange(spans.stop - width, spans.validation_from - 1, -width)[:most][::-1]
    meters = np.argsort(-np.bincount(windows.meter), stable=True)
    meters = meters[np.isin(meters, windows.meter)][: max(1, most // max(len(origins), 1))]
    places = Places(meters.repeat(len(origins)), np.tile(origins, len(meters)))
    errors = _errors(task, members, spans.series, places)
    rows = np.where(errors.scored, errors.future, np.nan)[:, :width].reshape(len(meters), -1)
    return np.pad(rows, ((0, 0), (0, task.inputs.per_day)), constant_values=np.nan).ravel()


def _errors(task: DayAheadTask, members: Params, series: Series, places: Places) -> Errors:
    def of_window(series: Series, meter: jax.Array, origin: jax.Array) -> tuple[jax.Array, ...]:
        example = task.inputs.example(series, meter, origin)
        deviation = example.scale[1]
        future = (example.actual - task.forecast(members, example)) * example.scored
        past = task.past_errors(members, series, meter, origin)
        return past / deviation, future / deviation, example.scored

    found = jax.jit(lambda series: over_windows(lambda *at: of_window(series, *at), places))(series)
    return Errors(places, *jax.device_get(found))


@dataclasses.dataclass(frozen=True, eq=False)
class _ErrorTask(Task):
    """Its data is the series, the errors to learn, and those to validate on."""

    forecasting: DayAheadTask
    size: np.float32

    def sample(self, key: jax.Array, data: PyTree, size: jax.Array) -> tuple[Series, Errors]:
        series, errors, _ = data
        return series, take(errors, jax.random.randint(key, (), 0, len(errors.past)))

    def loss(self, params: Params, batch: tuple[Series, Errors], key: jax.Array) -> jax.Array:
        (series, errors), task = batch, self.forecasting
        example = task.inputs.example(series, *errors.places)
        made = correct(task, {"params": params, "size": self.size}, example, errors.past)
        return jnp.mean(errors.scored * ((made - errors.future) / self.size) ** 2)

    def evaluate(self, params: Params, data: PyTree, size: jax.Array) -> jax.Array:
        (series, _, held), key = data, jax.random.key(0)
        rows = [jnp.arange(len(held.past))]
        return over_windows(
            lambda row: self.loss(params, (series, take(held, row)), key), rows
        ).mean()


def _transfer(
    task: DayAheadTask,
    params: Params,
    series: Series,
    parts: list[Errors],
    seed: int,
    monitor: Monitor,
) -> dict[str, Params]:
    """Algorithm 1: a copy of the forecaster learns errors, with its feature weighting fixed."""
    settings, steps = task.settings, transfer_steps(task)
    size = np.float32(np.sqrt(masked_mean(parts[0].future ** 2, parts[0].scored)) + 1e-6)
    fixed = jax.tree.map_with_path(lambda path, _: path[0].key == "weighting", params)
    optimizer = optax.selective_transform(annealed_adam(settings.rate, steps), freeze_mask=fixed)
    training = Training(
        _ErrorTask(task, size), Pooled(optimizer, settings.batch_size), Validation(), "--rate"
    )
    data, key, every = one_client((series, *parts)), jax.random.key(seed), max(1, steps // 30)
    fitted = training.fit(data, key, steps, start=params, every=every, monitor=monitor)
    return {"params": fitted.params, "size": size}
