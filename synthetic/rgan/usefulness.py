"""The forecaster of TRTR, TSTR, TRTS and TSTS (Fekri, section 4.2).

It reads past load and the clock, so nothing that has seen the future, and is the same for all four.
"""

import dataclasses
import functools
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.data.calendar import WallClock, clock_features
from meterax.common.data.readings import Readings
from meterax.common.layers.lstm import LSTM
from meterax.common.parallel import one_client
from meterax.common.programs import compiled_once
from meterax.common.training.descent import Pooled, annealed_adam
from meterax.common.training.fitting import Training
from meterax.common.training.task import Task
from meterax.common.types import Array, Batch, Params
from meterax.synthetic.rgan.fitting import whole_windows

_UNITS, _BATCH, _RATE, _WINDOWS_AT_ONCE = 16, 64, 0.01, 2048


class _NextStep(nn.Module):
    per_day: int

    @nn.compact
    def __call__(self, past: jax.Array, slot: jax.Array) -> jax.Array:
        clock = clock_features(slot + jnp.arange(1 - len(past), 1), self.per_day)
        x = jnp.c_[past, past - past[-1], clock]
        return (
            past[-1]
            + nn.Dense(1, kernel_init=nn.initializers.zeros)(LSTM(x.shape[1], _UNITS)(x)[1])[0]
        )


class _Series(NamedTuple):
    load: Array
    first_slot: Array
    meter: Array
    start: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Probe(Task):
    """An LSTM that forecasts one step ahead.

    Attributes:
        per_day: steps in a day.
        lookback: readings that it reads.
        steps: of training.
        scales: [2, meters, 1], the mean and deviation of the real training readings.
    """

    per_day: int
    lookback: int
    steps: int
    scales: np.ndarray

    def fit(self, readings: Readings, seed: int) -> Params:
        data, key = one_client(self._series(readings)), jax.random.key(seed)
        return self._training.fit(data, key, self.steps, every=500).params

    def init(self, key: jax.Array) -> Params:
        return compiled_once(_NextStep(self.per_day).init)(key, jnp.zeros(self.lookback), 0)

    def sample(self, key: jax.Array, data: _Series, size: jax.Array) -> Batch:
        row = jax.random.randint(key, (), 0, len(data.start))[None]
        return data.load, data.first_slot, data.meter[row], data.start[row]

    def loss(self, params: Params, batch: Batch, key: jax.Array) -> jax.Array:
        made, actual = self._predict(params, *batch)
        return jnp.abs(made - actual).mean()

    def forecast(self, params: Params, readings: Readings) -> np.ndarray:
        """[meters, time] in kW; NaN for a reading that does not follow a whole window."""
        series = self._series(readings)
        made = np.full(series.load.shape, np.nan, np.float32)
        for first in range(0, len(series.start), _WINDOWS_AT_ONCE):
            rows = np.arange(first, first + _WINDOWS_AT_ONCE).clip(max=len(series.start) - 1)
            at = series.meter[rows], series.start[rows]
            made[at[0], at[1] + self.lookback] = self._predict(params, *series[:2], *at)[0]
        return (self.scales[0] + self.scales[1] * made)[
            :, WallClock.of(readings).index(readings.times)
        ]

    @functools.partial(jax.jit, static_argnums=0)
    def _predict(
        self, params: Params, load: Array, slot: Array, meters: Array, starts: Array
    ) -> tuple[Array, Array]:
        windows = load[meters[:, None], starts[:, None] + jnp.arange(self.lookback + 1)[None]]
        apply = jax.vmap(_NextStep(self.per_day).apply, (None, 0, 0))
        return apply(params, windows[:, :-1], slot + starts + self.lookback), windows[:, -1]

    @functools.cached_property
    def _training(self) -> Training:
        return Training(self, Pooled(annealed_adam(_RATE, self.steps), _BATCH))

    def _series(self, readings: Readings) -> _Series:
        wall = WallClock.of(readings)
        load = ((wall.load(readings) - self.scales[0]) / self.scales[1]).astype(np.float32)
        return _Series(load, wall.first_slot, *whole_windows(np.isfinite(load), self.lookback + 1))
