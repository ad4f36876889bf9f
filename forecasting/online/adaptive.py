"""Defines the Online Adaptive RNN (Fekri, algorithm 2, with thresholds named as in the prose).

It replays a buffer of hard batches (5.1.3), and tunes its rate with the tree-structured Parzen
estimator (Bergstra et al. 2011), all inside `jit`.

A trial rate is judged on the newest batch, after training on the one before and the buffer. Judged
on what it has just learned, the highest stable rate would always win.

Hard batches are mostly those of high load, so replaying them at full weight, as Fekri does, lifts
every forecast. With `spread`, a hard batch counts no more over all its passes than any other.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.stats import norm

from meterax.common.data.windows import masked_mean
from meterax.common.training.descent import TrainState
from meterax.common.types import Array, Params, PyTree
from meterax.forecasting.online.network import NormalizedLSTM
from meterax.forecasting.online.samples import Bounds, ErrorRecord, Sample, Scaled, Windowing
from meterax.forecasting.online.settings import OnlineSettings

_GOOD_SHARE, _CANDIDATES, _RANDOM_TRIALS = 0.25, 24, 3
_STATISTICS_STEP = 0.005
# Unclipped, the first readings after a vacancy would stall Adam for months.
ADAM = optax.chain(optax.clip_by_global_norm(10.0), optax.scale_by_adam())


class Buffer(NamedTuple):
    """Places for batches.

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
        """In a free place, or else in that of the batch with the lowest error."""
        if not len(self.errors):
            return self
        place = self.errors.argmin()
        return jax.tree.map(
            lambda old, new: old.at[place].set(new), self, Buffer(batch, error, number)
        )


def minimize(
    objective: Callable[[jax.Array], jax.Array], key: jax.Array, first: jax.Array, trials: int
) -> jax.Array:
    """The best of `trials` points from 0 to 1. The trials start at `first`, then at random."""
    numbers = jnp.arange(trials)

    def trial(number: jax.Array, tried: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        points, losses = tried
        pick, jitter = jax.random.split(jax.random.fold_in(key, number))
        ranks = jnp.argsort(jnp.argsort(losses))
        good = ranks < jnp.ceil(_GOOD_SHARE * number)
        width = 1 / (2.0 + number)

        def density(x: jax.Array, among: jax.Array) -> jax.Array:
            """A kernel at each of those points, and the uniform prior as one more."""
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
    """Of one meter.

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
class Recurrent:
    """The network as a learner that learns nothing more: the offline LSTM, once it is trained."""

    windows: Windowing
    settings: OnlineSettings

    @property
    def network(self) -> NormalizedLSTM:
        return NormalizedLSTM(self.settings.units, self.settings.profile)

    def init(self, key: jax.Array) -> PyTree:
        blank = self.windows.scale(self.windows.blank(), Bounds.empty(self.windows.columns))
        return self.network.init(key, blank.past, blank.ahead)

    def predict(self, state: PyTree, sample: Scaled) -> jax.Array:
        return jnp.asarray(self.network.apply(state, sample.past, sample.ahead))[None]

    def learn(
        self, key: jax.Array, state: PyTree, batch: Sample, bounds: Bounds, record: ErrorRecord
    ) -> PyTree:
        return state

    def loss(
        self, params: Params, statistics: Params, batch: Scaled, weights: jax.Array
    ) -> jax.Array:
        """The sum of the squared errors times `weights` [samples, horizon]."""
        variables = {"params": params, "batch_stats": statistics}
        made = jax.vmap(self.predict, (None, 0))(variables, batch)[:, 0]
        return jnp.sum(weights * (made - batch.target) ** 2)

    def track(self, params: Params, statistics: Params, batch: Scaled, count: jax.Array) -> PyTree:
        """The statistics after the `count`-th batch."""
        variables = {"params": params, "batch_stats": statistics}
        seen = jax.vmap(lambda *x: self.network.apply(variables, *x, mutable="batch_stats")[1])(
            batch.past, batch.ahead
        )
        weights = batch.scored.any(-1)[:, None, None]
        means = jax.tree.map(
            lambda new, old: masked_mean(new, weights, 0, old), seen["batch_stats"], statistics
        )
        # The first guess counts for one batch, since a few neighbouring windows hardly vary.
        return optax.incremental_update(
            means, statistics, jnp.maximum(1 / (count + 1), _STATISTICS_STEP)
        )


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """The batch-normalised LSTM with its buffer, its tuning and its early stop."""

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
        """Lines 17 to 21: the weights after the last epoch, and the number of epochs."""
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
        """Line 6, and the weight of each target. `kept` says that the batch will be stored."""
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
