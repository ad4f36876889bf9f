"""Applies a trained disaggregator to mains of any length, and saves and loads it."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings, resample
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.store.models import load_model, save_model, stored
from meterax.common.types import Params
from meterax.nilm.labels import Levels, runs
from meterax.nilm.networks import BASELINES, SGN, DisaggregationNetwork, MATNilm

_NETWORKS: dict[str, type[DisaggregationNetwork]] = {"matnilm": MATNilm, "sgn": SGN, **BASELINES}

# Windows that estimate each reading, whose results are averaged.
_OVERLAP, _WINDOWS_AT_ONCE, _CHUNK = 4, 32, 2**16


class Chunk(NamedTuple):
    """Holds `kw` and `on` [steps, appliances] for one meter's readings at `at` [steps]."""

    meter: int
    at: np.ndarray
    kw: np.ndarray
    on: np.ndarray


@stored("disaggregator", ("params", "levels", "odds"), _NETWORKS)
@dataclasses.dataclass(frozen=True, eq=False)
class Disaggregator:
    """Estimates the appliances of any home from its mains.

    Attributes:
        network: and its `params`.
        appliances: their names.
        levels: of their power in the training homes.
        odds: [appliances], added to the network's log-odds; −inf for one that never ran there.
        step: of the readings that it takes.
        decides: an appliance is either on or at standby; else its power is weighted by the chance.
        spent: the (ε, δ) of its training, if that was private.
    """

    network: DisaggregationNetwork
    params: Params
    appliances: tuple[str, ...]
    levels: Levels
    odds: np.ndarray
    step: pd.Timedelta
    decides: bool
    spent: tuple[float, float] | None = None

    def disaggregate(self, readings: Readings) -> pd.DataFrame:
        """Returns `meter, time, channel, kw, on` for each reading of the mains."""
        return pd.concat(self.frames(readings), ignore_index=True)

    def frames(self, readings: Readings, size: int = _CHUNK) -> Iterator[pd.DataFrame]:
        """Yields the same in pieces of about `size` readings, which bounds the memory."""
        readings = self.conform(readings)
        return (self.frame(readings, chunk) for chunk in self.chunks(readings, size))

    def frame(self, readings: Readings, chunk: Chunk) -> pd.DataFrame:
        count = len(self.appliances)
        keys = {
            "meter": readings.meters[chunk.meter],
            "time": readings.times[chunk.at.repeat(count)],
            "channel": pd.Index(self.appliances)[np.tile(np.arange(count), len(chunk.at))],
        }
        return pd.DataFrame(keys | {"kw": chunk.kw.ravel(), "on": chunk.on.ravel()})

    def conform(self, readings: Readings) -> Readings:
        """Returns the mains at the model's step."""
        want, have = map(clock.format_step, (self.step, readings.step))
        if readings.step > self.step:
            raise MeteraxError(
                f"The model reads mains {want} apart, but these are {have} apart. "
                f"Give finer readings, or train a model with --step={have}."
            )
        if readings.step < self.step:
            warnings.warn(
                f"Resampled the mains from {have} to the model's {want}.", MeteraxWarning, 3
            )
        readings = resample(readings.only_load(), self.step)
        if not np.isfinite(readings.load).any():
            raise MeteraxError(f"The data holds no whole {want} interval of mains readings.")
        return readings

    def chunks(self, readings: Readings, size: int = _CHUNK) -> Iterator[Chunk]:
        """Estimates mains at its step. Windows count from a run's start, whatever the `size`."""
        hop = self.network.steps // np.gcd(self.network.steps, _OVERLAP)
        for meter, mains in enumerate(readings.load):
            low, high = runs(np.isfinite(mains))
            # Mains that is ever below zero is net of generation, and so no limit to what is drawn.
            headroom = np.inf if (mains < 0).any() else 0.0
            counts = -(-(high - low) // hop)
            ends, per_chunk = counts.cumsum(), max(1, size // hop)
            for first in range(0, counts.sum(), per_chunk):
                hops = np.arange(first, min(first + per_chunk, ends[-1]))
                run = ends.searchsorted(hops, "right")
                starts = low[run] + (hops - (ends - counts)[run]) * hop
                index = starts[:, None] + np.arange(hop)
                inside = index < high[run, None]
                power, chance = self._estimate(mains, starts, low[run], high[run], hop)[:, inside]
                most = mains[index[inside]] + headroom
                yield Chunk(meter, index[inside], *self._gate(power, chance, most))

    def _estimate(
        self, mains: np.ndarray, starts: np.ndarray, low: np.ndarray, high: np.ndarray, hop: int
    ) -> np.ndarray:
        """Averages power and chance [2, starts, hop, appliances] over the windows of each hop."""
        network, overlap = self.network, self.network.steps // hop
        wanted = np.broadcast_arrays(
            starts[:, None] - hop * np.arange(overlap), low[:, None], high[:, None]
        )
        windows, which = np.unique(np.stack(wanted, -1).reshape(-1, 3), axis=0, return_inverse=True)
        made = []
        for first in range(0, len(windows), _WINDOWS_AT_ONCE):
            start, least, stop = windows.take(
                range(first, first + _WINDOWS_AT_ONCE), 0, mode="clip"
            ).T[..., None]
            index = (start - network.margin + np.arange(network.length)).clip(least, stop - 1)
            made.append(_apply(network, self.params, self.odds, mains[index]))
        parts = np.concatenate(made, 1).reshape(2, -1, overlap, hop, network.appliances)
        power, chance = parts[:, which.reshape(-1, overlap), np.arange(overlap)]
        # A window that finds the appliance off has not learned what its power would be.
        power = (power * chance).sum(1) / np.maximum(chance.sum(1), 1e-30)
        return np.stack([self.levels.usual * (1 + power), chance.mean(1)])

    def _gate(
        self, power: np.ndarray, chance: np.ndarray, most: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        on = chance > 0.5
        kw = np.where(on, power, self.levels.standby) if self.decides else power * chance
        return kw.clip(0, most[:, None]).astype(np.float32), on


@functools.partial(jax.jit, static_argnums=0)
def _apply(
    network: DisaggregationNetwork, params: Params, odds: jax.Array, mains: jax.Array
) -> jax.Array:
    made: Any = jax.vmap(lambda window: network.apply({"params": params}, window))(mains)
    return jnp.stack([made.power, jax.nn.sigmoid(made.logit + odds[None, None])])


def save_disaggregator(
    disaggregator: Disaggregator, folder: str | Path, overwrite: bool = False
) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    save_model(disaggregator, folder, overwrite, Disaggregator)


def load_disaggregator(folder: str | Path) -> Disaggregator:
    """Reads a saved disaggregator, or the one in a run folder."""
    return load_model(folder, Disaggregator)
