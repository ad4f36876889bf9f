"""Phase 2 (Yang and Youn, algorithm 1): a meta-learned start, then each pool's own forecaster.

The outer loop and the pools' training use Adam, as V-A-3 does, and run for a budget of batches, not
until they converge. The gradient of the inner step is clipped. Beyond the paper, meta-training
can begin from a warm start: ordinary training on all windows, which learns more from a batch.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.data.windows import masked_mean
from meterax.common.training.draws import quick_uniform
from meterax.common.training.loop import Monitor, Record, train
from meterax.common.training.schedules import annealed_adam
from meterax.federated.engine import Engine, take
from meterax.federated.local import LocalTraining
from meterax.federated.rounds import Info, as_models
from meterax.forecasting.pools.stacked_lstm import StackedLSTM
from meterax.meta.maml import MAML, Episode, MAMLState
from meterax.meta.pooling.pools import Example, Pools, Windows
from meterax.meta.pooling.settings import PoolingSettings

_INNER, _OUTER = (0, 0.8), (0.8, 1)
_VALIDATIONS, _MOST_LOCAL_STEPS = 10, 50
_VALIDATION_WINDOWS, _VALIDATION_BATCH = 2**16, 512
# Errors count up to ten units, or one empty home that comes to life would pick everyone's model.
_MOST_VALIDATION_LOSS = 100.0


class Data(NamedTuple):
    """The windows, their two spans in pools, and each home's identifier."""

    windows: Windows
    training: Pools
    validation: Pools
    identifiers: Any


Batch = tuple[Example, jax.Array]


@dataclasses.dataclass(frozen=True)
class PoolTraining:
    """Trains `pools` copies of a network, with or without a `meta` start.

    A share of the windows is `anonymous`: they get identifier 0, the one for unseen homes.
    """

    network: StackedLSTM
    settings: PoolingSettings
    pools: int
    meta: bool
    engine: Engine
    anonymous: float = 0.0

    @property
    def tasks(self) -> int:
        return min(self.settings.tasks or self.pools, self.pools)

    @property
    def warm_steps(self) -> int:
        return int(self.meta * self.settings.warm_share * self.settings.steps)

    @property
    def meta_steps(self) -> int:
        """Each reads two batches of each of its tasks."""
        batches = self.meta * self.settings.meta_share * self.settings.steps
        return math.ceil(batches / (2 * self.tasks))

    def run(self, key: jax.Array, data: Data, monitor: Monitor) -> tuple[Any, list[Record]]:
        """Each pool's parameters at its lowest validation loss, and the history of that stage."""
        init_key, warm_key, meta_key, train_key = jax.random.split(key, 4)
        settings, start = self.settings, self.network.initial_params(init_key)
        before = self.warm_steps + 2 * self.tasks * self.meta_steps
        steps = max((settings.steps - before) // self.pools, settings.least_steps)
        total, rate = before + self.pools * steps, settings.rate
        if self.warm_steps:
            whole = data._replace(
                training=data.training.merged(), validation=data.validation.merged()
            )
            alone, watch = dataclasses.replace(self, pools=1), monitor.stage("warm", 0, total)
            start = take(alone._train(warm_key, start, whole, self.warm_steps, rate, watch)[0], 0)
            rate *= settings.tuning
        if self.meta_steps:
            watch = monitor.stage("meta", self.warm_steps, total, 2 * self.tasks)
            start = self._meta_start(meta_key, start, jax.device_put(data), rate, watch)
        watch = monitor.stage("pools", before, total)
        params, history = self._train(train_key, start, data, steps, rate, watch)
        return params, [record | {"step": before + record["step"]} for record in history]

    def _train(
        self, key: jax.Array, start: Any, data: Data, steps: int, rate: float, monitor: Monitor
    ) -> tuple[Any, list[Record]]:
        """All pools at once, for about `steps` batches each."""
        local_steps = min(_MOST_LOCAL_STEPS, math.ceil(steps / _VALIDATIONS))
        rounds, worth = math.ceil(steps / local_steps), local_steps * self.pools
        optimizer = annealed_adam(rate, rounds * local_steps)
        local = LocalTraining(lambda p, b, _: self.loss(p, b), self._sample, optimizer, local_steps)
        everyone = jnp.arange(self.pools)

        def work(data: Data, pool: jax.Array, inputs: Any) -> tuple[Info, Any]:
            (params, opt_state), key = inputs
            update, opt_state = local.resume(params, opt_state, data, pool, key)
            info = Info(update.loss, 1 * update.finite, 1 - update.finite, *jnp.zeros(2, int))
            return info, (optax.tree.add(params, update.delta), opt_state)

        def step(key: jax.Array, state: Any, data: Data) -> tuple[Any, Info]:
            inputs = state, jax.random.split(key, self.pools)
            return self.engine.run(work, data, everyone, everyone, inputs)[::-1]

        def validate(state: Any, data: Data) -> tuple[Any, jax.Array]:
            return state[0], self.engine.run(self._judge, data, everyone, everyone, state[0])[1]

        state = jax.jit(lambda params: as_models((params, optimizer.init(params)), self.pools))(
            start
        )
        _, best, history = train(
            *(step, state, self.engine.replicate(data), key),
            *(rounds, math.ceil(rounds / _VALIDATIONS), validate),
            monitor.stage("rounds", 0, rounds * worth, worth),
        )
        return jax.device_get(best), [r | {"step": r["step"] * worth} for r in history]

    def loss(self, params: Any, batch: Batch, most: float | None = None) -> jax.Array:
        def losses(example: Example, mask: jax.Array) -> jax.Array:
            window, scale, home = example
            made: Any = self.network.apply(params, window, scale, mask, home, method="sample")
            return self.network.target_losses(made, window.future, scale).clip(max=most)

        return masked_mean(jax.vmap(losses)(*batch), batch[0].window.future_mask)

    def _batch(self, key: jax.Array, data: Data, numbers: jax.Array) -> Batch:
        examples = data.windows.examples(self.network, numbers)
        hidden = quick_uniform(jax.random.fold_in(key, 1), numbers.shape) < self.anonymous
        named = examples._replace(home=jnp.where(hidden, 0, data.identifiers[examples.home]))
        return named, self.network.masks(key, len(numbers))

    def _sample(
        self, key: jax.Array, data: Data, pool: jax.Array, part: tuple[float, float] = (0, 1)
    ) -> Batch:
        draw_key, mask_key = jax.random.split(key)
        numbers = data.training.draw(draw_key, pool, self.settings.batch_size, part)
        return self._batch(mask_key, data, numbers)

    def _meta_start(
        self, key: jax.Array, params: Any, data: Data, rate: float, monitor: Monitor
    ) -> Any:
        """Eq. 12. With fewer `tasks` than pools, they are drawn in proportion to their windows."""
        optimizer = annealed_adam(rate, self.meta_steps)
        maml = MAML(self.loss, optimizer, self.settings.inner_rate, 1, inner_clip=1.0, block=1)

        def step(key: jax.Array, state: MAMLState, data: Data) -> tuple[MAMLState, Any]:
            keys, pools = jax.random.split(key, (3, self.tasks)), jnp.arange(self.pools)
            if self.tasks < self.pools:
                pools = jax.random.choice(keys[2, 0], pools, (self.tasks,), p=data.training.sizes)
            sample = jax.vmap(self._sample, (0, None, 0, None))
            episodes = Episode(
                sample(keys[0], data, pools, _INNER), sample(keys[1], data, pools, _OUTER)
            )
            return maml.step(state, episodes)

        steps, state = self.meta_steps, jax.jit(maml.init)(params)
        every = math.ceil(steps / _VALIDATIONS)
        return jax.device_get(
            train(step, state, data, key, steps, every, None, monitor).state.params
        )

    def _judge(self, data: Data, pool: jax.Array, params: Any) -> tuple[None, jax.Array]:
        """The loss on always the same windows, without dropout; NaN for a pool that has none."""
        most = min(_VALIDATION_WINDOWS, 2 * len(data.validation.numbers))
        count = max(1, most // (self.pools * _VALIDATION_BATCH)) * _VALIDATION_BATCH
        numbers = data.validation.at(pool, jnp.arange(count) / count)

        def loss(numbers: jax.Array) -> jax.Array:
            examples, masks = self._batch(jax.random.key(0), data, numbers)
            return self.loss(params, (examples, jnp.ones_like(masks)), _MOST_VALIDATION_LOSS)

        losses = jax.lax.map(loss, numbers.reshape(-1, _VALIDATION_BATCH))
        return None, jnp.where(take(data.validation.sizes, pool) > 0, losses.mean(), jnp.nan)
