"""A second model that forecasts the errors of the first (Xiong, section 4.1.3).

Both kinds learn from the validation span, and read only errors that are known at the origin.
"""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.windows import masked_mean
from meterax.common.training import Monitor, supervised, train
from meterax.common.training.schedules import annealed_adam
from meterax.forecasting.batching import over_windows
from meterax.forecasting.dayahead.inputs import Example, Series
from meterax.forecasting.dayahead.spans import Spans
from meterax.forecasting.dayahead.task import Places, Task

_HELD_OUT = 0.2
_LONGEST_SEASON, _MOST_ARIMA_ERRORS = 48, 4000


class Errors(NamedTuple):
    """Of windows, in deviations of their meter: `past` [n, lookback] and `future` [n, horizon]."""

    places: Places
    past: jax.Array
    future: jax.Array
    scored: jax.Array


def correct(task: Task, correction: Any, example: Example, errors: jax.Array) -> jax.Array:
    """The errors to expect over the horizon, after `errors` [lookback]."""
    if "matrix" in correction:
        return correction["mean"] + correction["matrix"] @ (errors - correction["mean"])
    scaled = example._replace(load=errors / correction["size"])
    return correction["size"] * task.apply(correction["params"], scaled)[0]


def fit_correction(
    task: Task, members: Any, spans: Spans, seed: int, monitor: Monitor
) -> tuple[Any, Places]:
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
    parts = [
        jax.tree.map(lambda x, rows=rows: x[rows], errors) for rows in (~held | held.all(), held)
    ]
    params = jax.tree.map(lambda leaf: leaf[0], members)
    return _transfer(task, params, spans.series, parts, seed, monitor), places.where(held)


def transfer_steps(task: Task) -> int:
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


def _errors_in_order(task: Task, members: Any, spans: Spans) -> np.ndarray:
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


def _errors(task: Task, members: Any, series: Series, places: Places) -> Errors:
    def of_window(series: Series, meter: jax.Array, origin: jax.Array) -> tuple[jax.Array, ...]:
        example = task.inputs.example(series, meter, origin)
        deviation = example.scale[1]
        future = (example.actual - task.forecast(members, example)) * example.scored
        past = task.past_errors(members, series, meter, origin)
        return past / deviation, future / deviation, example.scored

    found = jax.jit(lambda series: over_windows(lambda *at: of_window(series, *at), places))(series)
    return Errors(places, *jax.device_get(found))


def _transfer(
    task: Task, params: Any, series: Series, parts: list[Errors], seed: int, monitor: Monitor
) -> dict[str, Any]:
    """Algorithm 1: a copy of the forecaster learns errors, with its feature weighting fixed."""
    settings, steps = task.settings, transfer_steps(task)
    size = np.float32(np.sqrt(masked_mean(parts[0].future ** 2, parts[0].scored)) + 1e-6)

    def loss_of(params: Any, series: Series, *window: Any) -> jax.Array:
        errors = Errors(*window)
        example = task.inputs.example(series, *errors.places)
        made = correct(task, {"params": params, "size": size}, example, errors.past)
        return jnp.mean(errors.scored * ((made - errors.future) / size) ** 2)

    def loss(params: Any, keys: jax.Array, data: Any) -> jax.Array:
        series, (errors, _) = data
        rows = jax.vmap(lambda key: jax.random.randint(key, (), 0, len(errors.past)))(keys)
        batch = jax.tree.map(lambda column: column[rows], errors)
        return jax.vmap(lambda *window: loss_of(params, series, *window))(*batch).mean()

    def validate(state: supervised.State, data: Any) -> tuple[Any, jax.Array]:
        series, (_, held) = data
        columns = *held.places, *held[1:]
        losses = over_windows(lambda m, o, *x: loss_of(state.params, series, (m, o), *x), columns)
        return supervised.as_only_model(state.params, losses.mean())

    fixed = jax.tree.map_with_path(lambda path, _: path[0].key == "weighting", params)
    optimizer = optax.selective_transform(annealed_adam(settings.rate, steps), freeze_mask=fixed)
    trained = train(
        supervised.supervised_step(loss, optimizer, settings.batch_size),
        supervised.State(params, optimizer.init(params)),
        supervised.replicate((series, parts), settings.batch_size),
        jax.random.key(seed),
        steps,
        max(1, steps // 30),
        validate,
        monitor,
    )
    return {"params": supervised.only_model(trained.best), "size": size}
