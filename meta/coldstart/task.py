"""Gives each home its role, and defines a source home's support and query sets (He, 6.2.1).

The thesis draws both sets from anywhere in the home's readings. An episode in time order is closer
to what a new home meets: the support is a few days in a row, which also give the scale, and the
query follows. Validation plays such episodes, with their transfer, for every method alike.
"""

import dataclasses
from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common import hardware
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import shuffled
from meterax.common.errors import MeteraxError
from meterax.common.parallel import Clients, Shared, take
from meterax.common.training.descent import quick_uniform
from meterax.common.training.fitting import Task
from meterax.common.types import Params
from meterax.forecasting.horizons import has_history
from meterax.forecasting.in_home import (
    MOST_DAYS,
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

_VALIDATION_SHARE = 0.25
_QUERY_DAYS, _VALIDATION_EPISODES = 28, 512
ValidationEpisode = tuple[Home, jax.Array, jax.Array]


class Roles(NamedTuple):
    sources: tuple[str, ...]
    validation: tuple[str, ...]
    targets: tuple[str, ...]


def assign_roles(
    trainable: Collection[str], testable: Collection[str], target_share: float, seed: int = 0
) -> Roles:
    """A quarter of the other homes validate, which gives He's 30, 10 and 60 at a share of 0.6."""
    everyone = {*trainable, *testable}
    # Homes that can do nothing else are targets first.
    queue = sorted(shuffled(list(testable), seed), key=set(trainable).__contains__)
    count = min(max(1, round(target_share * len(everyone))), len(everyone) - 2)
    targets = queue[: max(0, count)]
    others = tuple(set(trainable) - set(targets))
    if not targets or len(others) < 2:
        raise MeteraxError(
            "A cold start needs three meters or more: a source and a validation home, each with a "
            f"day more than --history_days, and a target. The data has {len(trainable)} that can "
            f"teach, and {len(everyone)} that can be used at all. Give more meters."
        )
    return Roles(*split_sources(others, seed), tuple(sorted(targets)))


def split_sources(meters: tuple[str, ...], seed: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Divides meters into the sources and the validation homes."""
    drawn, count = shuffled(meters, seed), max(1, round(_VALIDATION_SHARE * len(meters)))
    return tuple(sorted(drawn[count:])), tuple(sorted(drawn[:count]))


def check_history_days(days: int) -> None:
    if not 1 <= days <= MOST_DAYS:
        raise MeteraxError(f"--history_days is from 1 to {MOST_DAYS}, not {days}.")


def with_short_history(readings: Readings, test_from: int, history_days: int) -> Readings:
    """Returns the meters as if they had joined `history_days` before the index `test_from`."""
    kw = readings.kw.copy()
    kw[:, : max(0, test_from - history_days * clock.steps_per_day(readings.step))] = np.nan
    return dataclasses.replace(readings, kw=kw)


def as_newcomers(readings: Readings, test_from: int, history_days: int) -> Readings:
    """Keeps those meters `with_short_history` that have a day of it, and readings after it."""
    readings = with_short_history(readings, test_from, history_days)
    able = has_history(readings, np.full((len(readings.meters), 1), test_from))[:, 0]
    able &= np.isfinite(readings.load[:, test_from:]).any(1)
    return readings.select(np.array(readings.meters)[able].tolist())


@dataclasses.dataclass(frozen=True)
class ColdStartTask(Task):
    """`evaluate` tries `transfer` at some rates. With `learns_rates`, each weight has a factor."""

    forecasting: ForecastTask
    settings: ColdStartSettings
    history_days: int
    transfer: Transfer | None = None
    learns_rates: bool = False

    def validation_clients(self, homes: Home, rates: np.ndarray) -> Clients:
        """Makes a client of each of a fixed set of episodes, with the rates to try."""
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
        """Draws pairs from anywhere."""
        return weigh(*self.forecasting.sample(key, home, size), self.settings.summed)

    def loss(self, params: Params, pairs: Pairs, key: jax.Array) -> jax.Array:
        return pairs_loss(self.forecasting.network, params, pairs)

    def episode(self, key: jax.Array, home: Home, size: jax.Array) -> tuple[Pairs, Pairs]:
        if self.settings.rehearse:
            return self.in_time_order(key, home, self.settings.batch_size)
        return super().episode(key, home, size)

    def evaluate(self, params: Params, episode: ValidationEpisode, size: jax.Array) -> jax.Array:
        """Returns the query loss after transfer, at each of the rates."""
        (homes, rates, number), model, transfer = episode, self.forecasting.network, self.transfer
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
