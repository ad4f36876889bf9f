"""A source home's support and query sets (He, 6.2.1), and the validation of a start.

The thesis draws both sets from anywhere in the home's readings. An episode in time order is closer
to what a new home meets: the support is a few days in a row, which also give the scale, and the
query follows. Validation plays such episodes, with their transfer, for every method alike.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common import hardware
from meterax.common.parallel import Clients, Shared, take
from meterax.common.training.draws import quick_uniform
from meterax.common.training.task import Task
from meterax.common.types import Params
from meterax.forecasting.in_home import (
    Pairs,
    Transfer,
    examples_at,
    history_pairs,
    pairs_loss,
    weigh,
)
from meterax.forecasting.task import ForecastTask, Home
from meterax.meta.coldstart.settings import ColdStartSettings
from meterax.meta.maml import Episode

_QUERY_DAYS, _VALIDATION_EPISODES = 28, 512

Judge = tuple[Home, jax.Array, jax.Array]


@dataclasses.dataclass(frozen=True)
class ColdStartTask(Task):
    """`evaluate` tries `transfer` at some rates. With `learns_rates`, each weight has a factor."""

    forecasting: ForecastTask
    settings: ColdStartSettings
    history_days: int
    transfer: Transfer | None = None
    learns_rates: bool = False

    def judges(self, homes: Home, rates: np.ndarray) -> Clients:
        """Always the same episodes of the validation homes, each as a client, and rates to try."""
        numbers = np.arange(_VALIDATION_EPISODES, dtype=np.int32)
        return Clients((Shared(homes), Shared(np.float32(rates)), numbers), np.ones_like(numbers))

    def init(self, key: jax.Array) -> Params:
        start = self.forecasting.init(key)
        return (
            start | {"rates": optax.tree.zeros_like(start["params"])}
            if self.learns_rates
            else start
        )

    def sample(self, key: jax.Array, home: Home, size: jax.Array) -> Pairs:
        """Pairs from anywhere."""
        return weigh(*self.forecasting.sample(key, home, size), self.settings.summed)

    def loss(self, params: Params, pairs: Pairs, key: jax.Array) -> jax.Array:
        return pairs_loss(self.forecasting.network, params, pairs)

    def episode(self, key: jax.Array, home: Home, size: jax.Array) -> tuple[Pairs, Pairs]:
        if self.settings.rehearse:
            return self.in_time_order(key, home, self.settings.batch_size)
        return super().episode(key, home, size)

    def evaluate(self, params: Params, judge: Judge, size: jax.Array) -> jax.Array:
        """The query loss after transfer, at each of the rates."""
        (homes, rates, number), model, transfer = judge, self.forecasting.network, self.transfer
        assert transfer
        key = jax.random.fold_in(jax.random.key(0), number)
        support, query = self.in_time_order(key, take(homes, number % len(homes.stop)))

        def loss(rate: jax.Array) -> jax.Array:
            return pairs_loss(
                model, transfer._replace(rate=rate).adapt(model, params, support), query
            )

        return hardware.over_rows(loss, rates)

    def in_time_order(self, key: jax.Array, home: Home, most_support: int | None = None) -> Episode:
        model = self.forecasting.network
        first_slot = self.forecasting.first_slot
        summed = self.settings.summed
        per_day, length = model.per_day, self.history_days * model.per_day
        draws = quick_uniform(key, (3, max(2, self.settings.batch_size)))
        # The places, in the list of days with readings, of the support's first day and the query's.
        first = (draws[0, 0] * jnp.maximum(home.day_count - self.history_days, 1)).astype(int)
        stop = home.days[first] * per_day + (draws[0, 1] * per_day).astype(int) + length
        following = jnp.clip(home.day_count - first - self.history_days, 1, _QUERY_DAYS)

        chosen = (draws[1] * length).astype(int) if length > (most_support or length) else None
        support = history_pairs(
            model, home.series, stop, self.history_days, first_slot, summed, home.covariates, chosen
        )
        origins = stop + (draws[2] * following * per_day).astype(int)
        query = weigh(
            examples_at(model, home.series, home.covariates, origins, first_slot),
            support.scale,
            summed,
        )
        # In the support's own unit, a home that was away on those days would outweigh all others.
        unit = model.error_unit(support.scale) / home.scale.noise
        return Episode(support, query._replace(weights=query.weights * unit**2))
