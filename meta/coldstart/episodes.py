"""A source home's support and query sets (He, 6.2.1).

The thesis draws both from anywhere in the home's readings. A rehearsal is closer to what a new
home meets: the support is a few days in a row, which also give the scale, and the query follows.
"""

import dataclasses

import jax
import jax.numpy as jnp

from meterax.common.training.draws import quick_uniform
from meterax.forecasting.task import Home, Task
from meterax.forecasting.transfer import Pairs, history_pairs, weigh, windows_at
from meterax.meta.coldstart.settings import ColdStartSettings
from meterax.meta.maml import Episode

_QUERY_DAYS = 28


@dataclasses.dataclass(frozen=True)
class Episodes:
    """Draws from one home."""

    task: Task
    settings: ColdStartSettings
    history_days: int

    def pairs(self, key: jax.Array, home: Home, size: jax.Array) -> Pairs:
        """Pairs from anywhere."""
        windows, scale = self.task.sample(self.settings.batch_size, key, home, size)
        return weigh(windows, scale, self.settings.summed)

    def training(self, key: jax.Array, home: Home, size: jax.Array) -> Episode:
        if self.settings.rehearse:
            return self.rehearsal(key, home, self.settings.batch_size)
        return Episode(*(self.pairs(part, home, size) for part in jax.random.split(key)))

    def rehearsal(self, key: jax.Array, home: Home, most_support: int | None = None) -> Episode:
        model, first_slot, summed = self.task.network, self.task.first_slot, self.settings.summed
        per_day, length = model.per_day, self.history_days * model.per_day
        draws = quick_uniform(key, (3, max(2, self.settings.batch_size)))
        # The places, in the list of days with readings, of the support's first day and the query's.
        first = (draws[0, 0] * jnp.maximum(home.day_count - self.history_days, 1)).astype(int)
        stop = home.days[first] * per_day + (draws[0, 1] * per_day).astype(int) + length
        following = jnp.clip(home.day_count - first - self.history_days, 1, _QUERY_DAYS)

        chosen = (draws[1] * length).astype(int) if length > (most_support or length) else None
        support = history_pairs(
            model, home.series, stop, self.history_days, first_slot, summed, chosen
        )
        origins = stop + (draws[2] * following * per_day).astype(int)
        query = weigh(windows_at(model, home.series, origins, first_slot), support.scale, summed)
        # In the support's own unit, a home that was away on those days would outweigh all others.
        unit = model.error_unit(support.scale) / home.scale.noise
        return Episode(support, query._replace(weights=query.weights * unit**2))
