"""Phase 2 (Yang and Youn, algorithm 1): a meta-learned start, then each pool's own forecaster.

The outer loop and the pools' training use Adam, as V-A-3 does, and run for a budget of batches, not
until they converge. The gradient of the inner step is clipped. Beyond the paper, meta-training
can begin from a warm start: ordinary training on all windows, which learns more from a batch.
"""

import dataclasses
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.windows import masked_mean
from meterax.common.errors import MeteraxWarning
from meterax.common.parallel import Clients, Engine, Shared
from meterax.common.training.descent import annealed_adam
from meterax.common.training.draws import quick_uniform
from meterax.common.training.fitting import Fit, Training, Validation
from meterax.common.training.loop import Monitor, Record
from meterax.common.training.task import Task
from meterax.common.training.tunable import Tunable
from meterax.common.types import Array, Batch, Params
from meterax.federated.algorithms.baselines import individual
from meterax.federated.federation import Federation
from meterax.federated.trainer import Federated
from meterax.forecasting.networks.base import Example, ForecastNetwork
from meterax.forecasting.networks.published import StackedLSTM
from meterax.meta.maml import MetaLearning
from meterax.meta.pooling.pools import Pools, PoolWindow, WindowTable
from meterax.meta.pooling.settings import PoolingSettings

_INNER, _OUTER = (0, 0.8), (0.8, 1)
_VALIDATIONS, _MOST_LOCAL_STEPS = 10, 50
_VALIDATION_WINDOWS, _VALIDATION_BATCH = 2**16, 512
# Errors count up to ten units, or one empty home that comes to life would pick everyone's model.
_MOST_VALIDATION_LOSS = 100.0


class PoolData(NamedTuple):
    """The windows, their two spans in pools, and each home's identifier."""

    windows: WindowTable
    training: Pools
    validation: Pools
    identifiers: Array

    @property
    def clients(self) -> Clients:
        return Clients((Shared(self), np.arange(len(self.training.sizes))), self.training.sizes)


@dataclasses.dataclass(frozen=True)
class PoolTask(Task):
    """Each pool is a client, which holds all the `PoolData` and its own number.

    A share of the windows is `anonymous`: they get identifier 0, the one for unseen homes.
    """

    network: ForecastNetwork
    batch_size: int
    anonymous: float = 0.0

    def init(self, key: jax.Array) -> Params:
        return self.network.initial_params(key)

    def sample(
        self,
        key: jax.Array,
        client: tuple[PoolData, Array],
        size: Array,
        part: tuple[float, float] = (0, 1),
    ) -> Batch:
        (data, pool), (draw_key, mask_key) = client, jax.random.split(key)
        return self.batch(mask_key, data, data.training.draw(draw_key, pool, self.batch_size, part))

    def episode(
        self, key: jax.Array, client: tuple[PoolData, Array], size: Array
    ) -> tuple[Batch, Batch]:
        inner, outer = jax.random.split(key)
        return self.sample(inner, client, size, _INNER), self.sample(outer, client, size, _OUTER)

    def loss(
        self, params: Params, batch: Batch, key: Array, most: float | None = None
    ) -> jax.Array:
        def losses(example: PoolWindow, mask: jax.Array | None) -> jax.Array:
            window, scale, home, covariates = example
            made: Any = (
                self.network.predict(params, Example(window, covariates), scale)
                if mask is None
                else self.network.apply(params, window, scale, mask, home, method="sample")
            )
            return self.network.target_losses(made, window.future, scale).clip(max=most)

        return masked_mean(jax.vmap(losses)(*batch), batch[0].window.future_mask)

    def evaluate(self, params: Params, client: tuple[PoolData, Array], size: Array) -> jax.Array:
        """The loss on always the same windows, without dropout; NaN for a pool that has none."""
        data, pool = client
        most = min(_VALIDATION_WINDOWS, 2 * len(data.validation.numbers))
        count = max(1, most // (len(data.validation.sizes) * _VALIDATION_BATCH)) * _VALIDATION_BATCH
        numbers = data.validation.at(pool, jnp.arange(count) / count)

        def loss(numbers: jax.Array) -> jax.Array:
            examples, masks = self.batch(jax.random.key(0), data, numbers)
            return self.loss(
                params, (examples, optax.tree.ones_like(masks)), None, _MOST_VALIDATION_LOSS
            )

        losses = jax.lax.map(loss, numbers.reshape(-1, _VALIDATION_BATCH))
        return jnp.where(data.validation.sizes[pool] > 0, losses.mean(), jnp.nan)

    def batch(self, key: jax.Array, data: PoolData, numbers: jax.Array) -> Batch:
        """The windows, and their dropout masks if the network takes any."""
        examples = data.windows.examples(self.network, numbers)
        hidden = quick_uniform(jax.random.fold_in(key, 1), numbers.shape) < self.anonymous
        named = examples._replace(home=jnp.where(hidden, 0, data.identifiers[examples.home]))
        return named, self.network.masks(key, len(numbers)) if type(
            self.network
        ) is StackedLSTM else None


def fit_pools(
    key: jax.Array,
    task: PoolTask,
    data: PoolData,
    sources: PoolData,
    settings: PoolingSettings,
    meta: bool,
    engine: Engine,
    monitor: Monitor,
) -> tuple[Params, list[Record]]:
    """Each pool's parameters at its lowest validation loss, and the history of that stage.

    The `sources` are the pools that teach the start, and share the budget of batches.
    """
    init_key, warm_key, meta_key, train_key = jax.random.split(key, 4)
    pools, start, rate = len(sources.training.sizes), task.init(init_key), settings.rate
    tasks = min(settings.tasks or pools, pools)
    warm_steps = int(meta * settings.warm_share * settings.steps)
    # A step of meta-training reads two batches of each of its tasks.
    meta_steps = math.ceil(meta * settings.meta_share * settings.steps / (2 * tasks))
    before = warm_steps + 2 * tasks * meta_steps
    steps = max((settings.steps - before) // pools, settings.least_steps)
    if (spent := before + pools * steps) > settings.steps + 2 * tasks:
        message = f"--least_steps raises the batches from {settings.steps:,} to {spent:,}."
        warnings.warn(f"{message} Lower it to compare methods on one budget.", MeteraxWarning, 2)
    total = before + len(data.training.sizes) * steps
    if warm_steps:
        whole = data._replace(
            training=sources.training.merged(), validation=sources.validation.merged()
        )
        watch = monitor.stage("warm", 0, total)
        start = _each_pool(warm_key, task, whole, start, warm_steps, rate, engine, watch).params
        rate *= settings.tuning
    if meta_steps:  # Eq. 12.

        def maml(rate: float, inner_rate: float) -> MetaLearning:
            return MetaLearning(
                annealed_adam(rate, meta_steps),
                tasks,
                by_size=True,
                inner_rate=inner_rate,
                inner_steps=1,
                inner_clip=1.0,
                block=1,
            )

        trainer = Tunable(maml, {"rate": rate, "inner_rate": settings.inner_rate})
        every = math.ceil(meta_steps / _VALIDATIONS)
        watch = monitor.stage("meta", warm_steps, total, 2 * tasks)
        training = Training(task, trainer, rates="--rate or --inner_rate")
        start = training.fit(
            sources.clients, meta_key, meta_steps, start=start, every=every, monitor=watch
        ).params
    models, history, _ = _each_pool(
        train_key, task, data, start, steps, rate, engine, monitor.stage("pools", before, total)
    )
    return models, [record | {"step": before + record["step"]} for record in history]


def _each_pool(
    key: jax.Array,
    task: PoolTask,
    data: PoolData,
    start: Params,
    steps: int,
    rate: float,
    engine: Engine,
    monitor: Monitor,
) -> Fit:
    """All pools at once, for about `steps` batches each."""
    local_steps = min(_MOST_LOCAL_STEPS, math.ceil(steps / _VALIDATIONS))
    pools = len(data.training.sizes)
    rounds, worth = math.ceil(steps / local_steps), local_steps * pools
    federation = Federation(pools, engine=engine)

    def trainer(rate: float) -> Federated:
        adam = annealed_adam(rate, rounds * local_steps)
        return Federated(lambda local, _: individual(local, engine), federation, adam, local_steps)

    every = math.ceil(rounds / _VALIDATIONS)
    watch = monitor.stage("rounds", 0, rounds * worth, worth)
    training = Training(task, Tunable(trainer, {"rate": rate}), Validation(), "--rate")
    fitted = training.fit(data.clients, key, rounds, start=start, every=every, monitor=watch)
    return fitted._replace(history=[r | {"step": r["step"] * worth} for r in fitted.history])
