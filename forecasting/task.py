"""Forecasting as a training problem: homes as arrays, and the batches drawn from them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.windows import Window, gather_window
from meterax.common.training.draws import quick_uniform
from meterax.forecasting.base import ForecastNetwork
from meterax.forecasting.in_home import InHome
from meterax.forecasting.scales import Scale, measure_scale

_READINGS_AT_ONCE = 2**22


class Home(NamedTuple):
    """One home, or many along a first axis.

    Attributes:
        series: [time], its load on the wall clock in whole days, with NaN in the gaps.
        scale: measured on the training span.
        days: [days], those with training readings first.
        day_count: how many have any.
        stop: where training ends.
    """

    series: Any
    scale: Scale
    days: Any
    day_count: Any
    stop: Any


@dataclasses.dataclass(frozen=True)
class Task:
    """A model to be trained on homes.

    Attributes:
        network: the Flax module.
        first_slot: the slot of index 0, as in `Window.slot`.
    """

    network: ForecastNetwork
    first_slot: int

    def homes(self, load: np.ndarray, stop: int) -> tuple[Home, np.ndarray]:
        """Homes that train on their load [homes, time] before `stop`, and their reading counts."""
        parts = np.array_split(load, 1 + load.size // _READINGS_AT_ONCE)
        found = [jax.device_get(_survey(part, stop, self.network.per_day)) for part in parts]
        scale, days, day_count, sizes = jax.tree.map(lambda *rows: np.concatenate(rows), *found)
        return Home(load, scale, days, day_count, np.full(len(load), stop, np.int32)), sizes

    def sample(
        self, batch_size: int, key: jax.Array, home: Home, size: jax.Array
    ) -> tuple[Window, Scale]:
        """Windows at random times of the home's days with readings; nothing from `stop` on."""
        model, count = self.network, len(self.network.spread_leads())
        day, time, lead = quick_uniform(key, (3, batch_size))
        origins = home.days[(day * home.day_count).astype(int)] * model.per_day
        origins += (time * model.per_day).astype(int)
        leads = jnp.tile(jnp.arange(count), (batch_size, 1))
        if count < model.horizon:
            leads = ((leads + lead[:, None]) * (model.horizon / count)).astype(int)
            leads = jnp.minimum(leads, model.horizon - 1)

        def gather(origin: jax.Array, leads: jax.Array) -> Window:
            return gather_window(
                home.series, origin, model.lookback, leads, home.stop, self.first_slot
            )

        windows = jax.vmap(gather)(origins, leads)
        return model.augment(jax.random.fold_in(key, 1), windows), home.scale

    def loss(self, params: Any, batch: tuple[Window, Scale], key: jax.Array) -> jax.Array:
        return self.network.loss(params, *batch)

    def in_home(self, params: Any, home: Home) -> InHome:
        return InHome(self.network, params, home.series, home.scale, self.first_slot)


@jax.jit(static_argnames="per_day")
def _survey(load: jax.Array, stop: int, per_day: int) -> tuple[Any, ...]:
    def one(series: jax.Array) -> tuple[Any, ...]:
        read = (jnp.isfinite(series) & (jnp.arange(len(series)) < stop)).reshape(-1, per_day).sum(1)
        (days,) = jnp.nonzero(read, size=len(read))
        return measure_scale(series, stop, per_day), days, (read > 0).sum(), read.sum()

    return jax.lax.map(one, load)
