"""Trains the LSTM in the stream, or over many passes for the offline baseline.

The Online Adaptive RNN is Fekri's algorithm 2, with thresholds named as in the prose. It replays a
buffer of hard batches (5.1.3), and tunes its rate with the tree-structured Parzen estimator
(Bergstra et al. 2011), all inside `jit`.

Fekri judges a trial rate on the batches that it has just learned, which favours high rates. With
`held_out` it is judged on the newest batch, after training on the one before and the buffer.

Hard batches are mostly those of high load, so replaying them at full weight, as Fekri does, lifts
every forecast. With `spread`, a hard batch counts no more over all its passes than any other.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

from meterax.common.hardware import compiled_once
from meterax.common.parallel import Engine, take
from meterax.common.training import Monitor, train
from meterax.common.training.descent import StepInfo, TrainState, annealed_adam, apply_gradient
from meterax.common.types import Array, Params, PyTree
from meterax.forecasting.online.networks import Recurrent
from meterax.forecasting.online.samples import Bounds, ErrorRecord, Sample, Scaled

_GOOD_SHARE, _CANDIDATES, _RANDOM_TRIALS = 0.25, 24, 3
# Unclipped, the first readings after a vacancy would stall Adam for months.
ADAM = optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam())
_BATCH, _RATE, _CHECKED_WINDOWS, _CHECKS, _STEPS_AT_ONCE = 64, 0.005, 1024, 15, 20


class Buffer(NamedTuple):
    """Keeps hard batches in a fixed number of places.

    Attributes:
        batches: with a first axis of places.
        errors: [places], the MAE that each came with; −inf for a free place.
        stored: [places], the number of each in its stream.
    """

    batches: Array
    errors: jax.Array
    stored: jax.Array

    @classmethod
    def empty(cls, blank: PyTree, places: int) -> "Buffer":
        batches = jax.tree.map(lambda leaf: leaf[None].repeat(places, 0), blank)
        return cls(batches, jnp.full(places, -jnp.inf, jnp.float32), jnp.zeros(places, jnp.int32))

    @property
    def taken(self) -> jax.Array:
        return self.errors > -jnp.inf

    def expire(self, number: jax.Array, lifespan: int) -> "Buffer":
        return self._replace(
            errors=jnp.where(number - self.stored > lifespan, -jnp.inf, self.errors)
        )

    def store(self, batch: PyTree, error: jax.Array, number: jax.Array) -> "Buffer":
        """Puts the batch in a free place, or else in that of the one with the lowest error."""
        if not len(self.errors):
            return self
        place = self.errors.argmin()
        return jax.tree.map(
            lambda old, new: old.at[place].set(new), self, Buffer(batch, error, number)
        )


def minimize(
    objective: Callable[[jax.Array], jax.Array], key: jax.Array, first: jax.Array, trials: int
) -> jax.Array:
    """Finds the best of `trials` points from 0 to 1. It tries `first`, then random ones."""
    numbers = jnp.arange(trials)

    def trial(number: jax.Array, tried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        points, losses = tried
        pick, jitter = jax.random.split(jax.random.fold_in(key, number))
        ranks = jnp.argsort(jnp.argsort(losses))
        good = ranks < jnp.ceil(_GOOD_SHARE * number)
        width = 1 / (2.0 + number)

        def density(x: jax.Array, among: jax.Array) -> jax.Array:
            """Sums a kernel at each of those points, and the uniform prior as one more."""
            kernels = norm.pdf(x[:, None], points[None], width) @ among.astype(x.dtype)
            return (kernels + 1) / (among.sum() + 1)

        centres = points[
            jax.random.categorical(pick, jnp.where(good, 0, -1e9), shape=(_CANDIDATES,))
        ]
        drawn = (centres + width * jax.random.normal(jitter, centres.shape)).clip(0, 1)
        promise = density(drawn, good) / density(drawn, ~good & (numbers < number))
        point = jnp.where(
            number < _RANDOM_TRIALS, jax.random.uniform(pick), drawn[promise.argmax()]
        )
        point = jnp.where(number == 0, first, point)
        loss = jnp.nan_to_num(objective(point), nan=jnp.inf, posinf=jnp.inf)
        return points.at[number].set(point), losses.at[number].set(loss)

    start = jnp.zeros(trials, jnp.float32), jnp.full(trials, jnp.inf, jnp.float32)
    points, losses = jax.lax.fori_loop(0, trials, trial, start)
    return points[losses.argmin()]


class AdaptiveState(NamedTuple):
    """Holds what the adaptive learner keeps for one meter.

    Attributes:
        weights: as trained.
        statistics: the running ones of batch normalisation.
        variables: what forecasts: the moving average of both.
        rate: the learning rate.
        previous: the last batch.
        buffer: the hard batches.
        counts: of hard batches, tunings and epochs so far.
    """

    weights: TrainState
    statistics: Params
    variables: Params
    rate: jax.Array
    previous: Sample
    buffer: Buffer
    counts: dict[str, jax.Array]


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Trains the batch-normalised LSTM with its buffer, its tuning and its early stop."""

    recurrent: Recurrent

    def init(self, key: jax.Array) -> AdaptiveState:
        settings, variables = self.recurrent.settings, self.recurrent.init(key)
        blank = self.recurrent.windows.blank()
        batch = jax.tree.map(lambda leaf: leaf[None].repeat(settings.batch_size, 0), blank)
        return AdaptiveState(
            TrainState(variables["params"], ADAM.init(variables["params"])),
            variables["batch_stats"],
            variables,
            jnp.float32(settings.rate),
            batch,
            Buffer.empty(batch, settings.buffer_size),
            dict.fromkeys(("hard_batches", "tunings", "epochs"), jnp.int32(0)),
        )

    def predict(self, state: AdaptiveState, sample: Scaled) -> jax.Array:
        return self.recurrent.predict(state.variables, sample)

    def learn(
        self,
        key: jax.Array,
        state: AdaptiveState,
        batch: Sample,
        bounds: Bounds,
        record: ErrorRecord,
    ) -> AdaptiveState:
        recurrent, settings = self.recurrent, self.recurrent.settings
        scale = jax.vmap(lambda sample: recurrent.windows.scale(sample, bounds))
        buffer, newest = state.buffer.expire(record.batches, settings.lifespan), scale(batch)
        statistics = recurrent.track(state.weights.params, state.statistics, newest, record.batches)
        hard = record.latest > settings.buffer_threshold * record.mae
        # In units of the usual error, the early stop means the same for every home.
        unit = (record.yardstick / bounds.span[0]) ** 2 + 1e-8

        def trained(first: Sample, kept: PyTree, rate: jax.Array) -> tuple[TrainState, jax.Array]:
            samples, weights = self._merged(first, kept, buffer)
            scaled = scale(samples)
            return self.train(
                lambda p: recurrent.loss(p, statistics, scaled, weights) / unit,
                state.weights,
                rate,
            )

        def trial(rate: jax.Array) -> jax.Array:
            if not settings.held_out:
                params = trained(batch, False, rate)[0].params
                samples, weights = self._merged(batch, False, buffer)
                return recurrent.loss(params, statistics, scale(samples), weights)
            params = trained(state.previous, False, rate)[0].params
            # Neighbouring windows share targets; only those that the trial has not met can judge.
            samples, leads = jnp.indices(newest.scored.shape)
            unmet = newest.scored & (samples + leads >= recurrent.windows.horizon - 1)
            return recurrent.loss(params, statistics, newest, unmet)

        tunes = (
            hard
            & (record.mae > settings.tuning_threshold * record.yardstick)
            & (settings.trials > 0)
        )
        rate = state.rate
        if settings.trials:
            rate = jax.lax.cond(
                tunes, lambda: self._tune(trial, key, state.rate), lambda: state.rate
            )
        weights, epochs = trained(batch, hard & (settings.buffer_size > 0), rate)
        step = jnp.maximum(settings.ema_step, 5 / (record.batches + 4))
        latest = {"params": weights.params, "batch_stats": statistics}
        added = {"hard_batches": hard, "tunings": tunes, "epochs": epochs}
        return AdaptiveState(
            weights,
            statistics,
            optax.incremental_update(latest, state.variables, step),
            rate,
            batch,
            jax.lax.cond(
                hard, lambda: buffer.store(batch, record.latest, record.batches), lambda: buffer
            ),
            jax.tree.map(jnp.add, state.counts, added),
        )

    def train(
        self, loss: Callable[[Params], jax.Array], weights: TrainState, rate: jax.Array
    ) -> tuple[TrainState, jax.Array]:
        """Returns the weights after the last epoch, and the number of epochs (lines 17 to 21)."""
        settings = self.recurrent.settings

        def epoch(
            carry: tuple[TrainState, jax.Array, jax.Array],
        ) -> tuple[TrainState, jax.Array, jax.Array]:
            (params, opt_state), losses, count = carry
            value, grads = jax.value_and_grad(loss)(params)
            direction, opt_state = ADAM.update(grads, opt_state)
            direction = optax.tree.add_scale(direction, settings.weight_decay, params)
            moved = TrainState(optax.tree.add_scale(params, -rate, direction), opt_state)
            moved = optax.tree.where(jnp.isfinite(value + optax.tree.norm(grads)), moved, carry[0])
            return moved, jnp.append(losses[1:], value), count + 1

        def goes_on(carry: tuple[TrainState, jax.Array, jax.Array]) -> jax.Array:
            _, losses, count = carry
            stalled = jnp.exp(losses[-1] - losses[0]) > settings.least_gain
            return (count < settings.epochs) & ~(stalled & (count > settings.lag))

        start = weights, jnp.zeros(settings.lag + 1, jnp.float32), jnp.int32(0)
        weights, _, count = jax.lax.while_loop(goes_on, epoch, start)
        return weights, count

    def _merged(self, batch: Sample, kept: PyTree, buffer: Buffer) -> tuple[Sample, jax.Array]:
        """Joins batch and buffer (line 6), with weights. `kept` says that the batch is stored."""
        settings = self.recurrent.settings
        samples = jax.tree.map(lambda new, old: jnp.concatenate([new, *old]), batch, buffer.batches)
        share = 1 / (settings.lifespan + 1) if settings.spread else 1.0
        weights = jnp.append(jnp.where(kept, share, 1), share * buffer.taken)
        weights = weights.repeat(settings.batch_size)[:, None] * samples.scored
        return samples, weights / (batch.scored.size if settings.spread else weights.sum() + 1e-9)

    def _tune(
        self, trial: Callable[[jax.Array], jax.Array], key: jax.Array, rate: jax.Array
    ) -> jax.Array:
        settings = self.recurrent.settings
        low, ratio = settings.least_rate, settings.most_rate / settings.least_rate
        first = jnp.nan_to_num(jnp.log(rate / low) / jnp.log(ratio)).clip(0, 1)
        best = minimize(lambda x: trial(low * ratio**x), key, first, settings.trials)
        return low * ratio ** (first + settings.tuning_step * (best - first))


def fit_offline(
    recurrent: Recurrent,
    rows: np.ndarray,
    first_slot: int,
    validation_from: int,
    seed: int,
    monitor: Monitor,
) -> tuple[PyTree, Bounds]:
    """Trains each meter's variables and bounds, on rows [meters, time, columns] before a test.

    Training stops at index `validation_from`, and the rest chooses each meter's best weights,
    and its best of the `offline_rates`, which lie a factor of three apart.
    """
    windows, settings = recurrent.windows, recurrent.settings
    meters, tried = len(rows), settings.offline_rates
    rates = _RATE * 3 ** (np.arange(tried, dtype=np.float32) - tried // 2).repeat(meters)
    rows = np.tile(rows, (tried, 1, 1))
    rounds = -(-settings.steps // _STEPS_AT_ONCE)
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
        params, statistics = state[0].params, state[1]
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
