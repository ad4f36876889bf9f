"""One meter's stream, a reading at a time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.data.windows import masked_mean
from meterax.common.errors import MeteraxError
from meterax.forecasting.online.adaptive import Adaptive, Recurrent
from meterax.forecasting.online.learner import Learner, Record
from meterax.forecasting.online.rivals import REGRESSORS, Tuned
from meterax.forecasting.online.samples import Bounds, Windows
from meterax.forecasting.online.settings import DEFAULT_METHOD, METHODS, OnlineSettings

_BAND_STEP = 0.03


class StreamState(NamedTuple):
    """All that a meter keeps. Its size does not depend on the length of the stream.

    Attributes:
        slot: of the next reading, in steps on the wall clock from Monday 1 January 2001, 00:00.
        recent: [steps, 1 + covariates], the readings of some four weeks.
        bounds: of all readings so far.
        record: the errors so far.
        band: [2], from the forecast to q10 and q90, in units of the forecast plus the mean error.
        learner: the state of the method.
    """

    slot: jax.Array
    recent: jax.Array
    bounds: Bounds
    record: Record
    band: jax.Array
    learner: Any


@dataclasses.dataclass(frozen=True)
class Stream:
    """Pure functions for live use, to be jitted: `init`, `step` with each reading, `forecast`.

    Attributes:
        per_day: steps in a day.
        horizon: steps to forecast. A window is learned once all of them have arrived.
        covariates: how many values come with a reading, beside the load.
        method: `adaptive`, or one of its rivals.
        settings: of the method.
    """

    per_day: int
    horizon: int = 1
    covariates: int = 0
    method: str = DEFAULT_METHOD
    settings: OnlineSettings = dataclasses.field(default_factory=OnlineSettings)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise MeteraxError(
                f"There is no method '{self.method}'. Choose from {', '.join(METHODS)}."
            )
        if self.horizon < 1:
            raise MeteraxError(f"The horizon is at least 1 step, not {self.horizon}.")

    def init(self, key: jax.Array, slot: jax.Array | int = 0) -> StreamState:
        """Before a first reading at `slot`; 0 is any Monday's midnight, as far as weeks go."""
        windows, zero = self.windows, jnp.float32(0)
        length = windows.lookback + self.horizon + self.settings.batch_size - 1
        return StreamState(
            jnp.asarray(slot, jnp.int32),
            jnp.full((length, windows.columns), jnp.nan, jnp.float32),
            Bounds.empty(windows.columns),
            Record(jnp.int32(0), zero, zero, zero),
            jnp.array([-0.5, 0.5], jnp.float32),
            self.learner.init(key),
        )

    def step(self, key: jax.Array, state: StreamState, reading: jax.Array | float) -> StreamState:
        """Takes the next load in kW, or [load, *covariates]; NaN for one that is missing."""
        row = jnp.asarray(reading, jnp.float32).reshape(1 + self.covariates)
        row = jnp.where(jnp.isfinite(row) & jnp.isfinite(row[0]), row, jnp.nan)
        state = state._replace(
            slot=state.slot + 1,
            recent=jnp.concatenate([state.recent[1:], row[None]]),
            bounds=state.bounds if self.method == "offline" else state.bounds.widen(row),
        )
        size = self.settings.batch_size
        due = (state.slot % size == 0) & jnp.isfinite(
            state.recent[1 - self.horizon - size :, 0]
        ).any()
        return jax.lax.cond(due, self._learn, lambda _, state: state, key, state)

    def forecast(self, state: StreamState) -> jax.Array:
        """[3, horizon] in kW: the forecast from the next reading on, its q10 and its q90."""
        rows = jnp.pad(state.recent, ((0, self.horizon), (0, 0)), constant_values=jnp.nan)
        kw = self._kw(state, self.windows.sample(rows, len(state.recent), state.slot))
        edges = jnp.array([0, jnp.minimum(state.band[0], 0), jnp.maximum(state.band[1], 0)])
        made = kw[None] + edges[:, None] * (jnp.abs(kw) + state.record.mae)[None]
        return jnp.maximum(made, jnp.where(state.bounds.low[0] < 0, -jnp.inf, 0))

    @property
    def windows(self) -> Windows:
        shape = self.per_day, self.horizon, self.settings.window, 1 + self.covariates
        return Windows(*shape, self.settings.profile)

    @property
    def learner(self) -> Learner:
        if self.method in REGRESSORS:
            return Tuned(self.windows, REGRESSORS[self.method])
        recurrent = Recurrent(self.windows, self.settings)
        return recurrent if self.method == "offline" else Adaptive(recurrent)

    def _kw(self, state: StreamState, sample: Any) -> jax.Array:
        scaled = self.windows.scale(sample, state.bounds)
        return state.bounds.to_kw(scaled.base + self.learner.predict(state.learner, scaled))

    def _learn(self, key: jax.Array, state: StreamState) -> StreamState:
        """Test, then train, on the newest windows whose horizons have arrived."""
        origins = self.windows.lookback + jnp.arange(self.settings.batch_size)
        slots = state.slot - len(state.recent) + origins
        batch = jax.vmap(self.windows.sample, (None, 0, 0))(state.recent, origins, slots)

        def learn() -> StreamState:
            kw = jax.vmap(self._kw, (None, 0))(state, batch)
            rules = kw, batch.usual[:, 0, self.settings.window :]
            record = state.record.add(
                *(masked_mean(jnp.abs(x - batch.actual), batch.scored) for x in rules)
            )
            # Each edge moves until a tenth of the readings lie beyond it (Gibbs and Candès 2021).
            errors = (batch.actual - kw) / (jnp.abs(kw) + record.mae + 1e-9)
            below = jax.vmap(lambda edge: masked_mean(errors < edge, batch.scored))(state.band)
            step = jnp.maximum(_BAND_STEP, 1 / (record.batches + 1))
            return state._replace(
                record=record,
                band=state.band + step * (jnp.array([0.1, 0.9]) - below),
                learner=self.learner.learn(key, state.learner, batch, state.bounds, record),
            )

        return jax.lax.cond(batch.scored.any(), learn, lambda: state)
