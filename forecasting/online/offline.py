"""The offline baseline: the same network and inputs, trained over many passes and then frozen."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.hardware import compiled_once
from meterax.common.parallel import Engine, take
from meterax.common.training import Monitor, train
from meterax.common.training.descent import StepInfo, TrainState, annealed_adam, apply_gradient
from meterax.common.types import PyTree
from meterax.forecasting.online.adaptive import Recurrent
from meterax.forecasting.online.samples import Bounds, Scaled
from meterax.forecasting.online.stream import Stream

_BATCH, _RATE, _CHECKED_WINDOWS, _CHECKS, _STEPS_AT_ONCE = 64, 0.005, 1024, 15, 20


def fit_offline(
    stream: Stream,
    rows: np.ndarray,
    first_slot: int,
    validation_from: int,
    seed: int,
    monitor: Monitor,
) -> tuple[PyTree, Bounds]:
    """Each meter's variables and bounds, from rows [meters, time, columns] before a test span.

    Training stops at index `validation_from`, and the rest chooses each meter's best weights,
    and its best of the `offline_rates`, which lie a factor of three apart.
    """
    meters, tried = len(rows), stream.settings.offline_rates
    rates = _RATE * 3 ** (np.arange(tried, dtype=np.float32) - tried // 2).repeat(meters)
    rows = np.tile(rows, (tried, 1, 1))
    windows, recurrent = stream.windows, Recurrent(stream.windows, stream.settings)
    rounds = -(-stream.settings.steps // _STEPS_AT_ONCE)
    adam = annealed_adam(_RATE, rounds * _STEPS_AT_ONCE)
    seen, engine = rows[:, :validation_from], Engine.local(len(rows))
    low, high = np.nan_to_num(np.fmin.reduce(seen, 1)), np.fmax.reduce(seen, 1)
    # Without a range to learn from, a load is taken in kW, and a covariate is ignored.
    unknown = low + np.where(np.arange(windows.columns), np.inf, 1)
    bounds = Bounds(low, np.where(high > low, high, unknown).astype(np.float32))
    checked = np.linspace(validation_from, rows.shape[1] - 1, _CHECKED_WINDOWS).astype(np.int32)
    room = (0, 0), (windows.lookback, windows.horizon), (0, 0)
    padded = np.pad(rows, room, constant_values=np.nan)
    counts = np.isfinite(seen[..., 0]).cumsum(1, dtype=np.int32)

    def batch_at(origins: PyTree, rows: jax.Array, bounds: Bounds) -> Scaled:
        samples = jax.vmap(windows.sample, (None, 0, 0))(
            rows, origins + windows.lookback, first_slot + origins
        )
        return jax.vmap(windows.scale, (0, None))(samples, bounds)

    def of_meter(key: jax.Array, state: PyTree, meter: PyTree) -> tuple[PyTree, StepInfo]:
        rows, bounds, counts, rate = meter

        def update(grads: PyTree, moments: PyTree, params: PyTree = None) -> tuple[PyTree, PyTree]:
            change, moments = adam.update(grads, moments)
            return optax.tree.scale(rate / _RATE, change), moments

        optimizer = adam._replace(update=update)

        def one(state: PyTree, key: jax.Array) -> tuple[PyTree, StepInfo]:
            weights, statistics, count = state
            origins = jnp.searchsorted(
                counts, jax.random.randint(key, (_BATCH,), 0, counts[-1]), "right"
            )
            batch = batch_at(origins, rows, bounds)
            before = origins[:, None] + jnp.arange(windows.horizon)[None] < validation_from
            statistics = recurrent.track(weights.params, statistics, batch, count + 1)
            found = jax.value_and_grad(recurrent.loss)(
                weights.params, statistics, batch, (batch.scored & before) / batch.scored.size
            )
            weights, info = apply_gradient(optimizer, weights, *found)
            return (weights, statistics, count + 1), info

        return jax.lax.scan(one, state, jax.random.split(key, _STEPS_AT_ONCE))

    def step(key: jax.Array, state: PyTree, data: PyTree) -> tuple[PyTree, StepInfo]:
        state, info = engine.map(of_meter, key, state, data)
        return state, jax.tree.map(jnp.sum, info)

    def check(_: None, state: PyTree, meter: PyTree) -> tuple[PyTree, jax.Array]:
        batch = batch_at(np.unique(checked), *meter[:2])
        params = state[0].params
        statistics = state[1]
        loss = recurrent.loss(params, statistics, batch, batch.scored / batch.scored.sum())
        kept = {"params": params, "batch_stats": statistics}
        return (kept, loss) if tried > 1 else kept, loss

    start, key = jax.random.split(jax.random.key(seed))
    variables = compiled_once(recurrent.init)(start)
    state = TrainState(variables["params"], adam.init(variables["params"]))
    data = engine.spread((padded, bounds, counts, rates))
    trained = train(
        step,
        jax.tree.map(
            lambda leaf: np.stack([leaf] * len(data[0])), (state, variables["batch_stats"], 0)
        ),
        data,
        key,
        rounds,
        -(-rounds // _CHECKS),
        lambda state, data: engine.map(check, None, state, data),
        monitor,
    )
    best, chosen = jax.device_get(trained.best), np.arange(meters)
    if tried > 1:
        best, losses = best
        losses = np.nan_to_num(losses[: len(rows)], nan=np.inf).reshape(tried, meters)
        chosen += meters * losses.argmin(0)
    return take((best, bounds), chosen)
