"""A trained network with the steps that it was made for, and how it is stored."""

import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.store.models import load_model, save_model, stored
from meterax.common.types import Params
from meterax.lsr.cells import Cells, check_finer
from meterax.lsr.chunks import Estimate, fine_chunks, join
from meterax.lsr.networks.arbitrary import ContinuousNet
from meterax.lsr.networks.base import UpsamplingNetwork
from meterax.lsr.settings import METHODS

# These names are stored in saved models.
_NETWORKS = {network.__name__: network for network in (*METHODS.values(), ContinuousNet)}


@stored("upsampler", "variables", _NETWORKS)
@dataclasses.dataclass(frozen=True, eq=False)
class Upsampler:
    """Estimates fine readings from coarse ones, for any meter.

    Attributes:
        network: a Flax module.
        variables: for its `apply`.
        from_step: the step that it reads.
        to_step: the step that it makes unless it is asked for another.
    """

    network: UpsamplingNetwork
    variables: Params
    from_step: pd.Timedelta
    to_step: pd.Timedelta

    def upsample(
        self, readings: Readings, to_step: clock.Step | None = None, keep_energy: bool = True
    ) -> Readings:
        """The load at `to_step`. Gaps stay gaps.

        With `keep_energy`, each coarse interval keeps its energy, and nothing is negative where
        the reading is not. Without it, the model may also take noise out of the readings.
        """
        step = clock.parse_step(to_step or self.to_step)
        return join(self.chunks(readings, step, keep_energy), readings, step)

    def chunks(
        self, readings: Readings, to_step: clock.Step | None = None, keep_energy: bool = True
    ) -> Iterator[Readings]:
        """The same in pieces of bounded size, in the order of meters and then of time."""
        step = clock.parse_step(to_step or self.to_step)
        self._check(readings.step, step)
        load = readings.only_load("Only the load is estimated, and not the net load.")
        return fine_chunks(self.estimate, load, step, keep_energy)

    @property
    def estimate(self) -> Estimate:
        variables = jax.device_put(self.variables)

        def values(kw: np.ndarray, cells: Cells) -> np.ndarray:
            if np.allclose(cells.offsets, cells.offsets[:1]):  # A whole factor: one row will do.
                cells = Cells(cells.offsets[:1], cells.widths[:1])
            return np.asarray(_apply(self.network, variables, kw, cells))

        return Estimate(values, self.network.reach, self.network.factor)

    def _check(self, step: pd.Timedelta, to_step: pd.Timedelta) -> None:
        have, coarse, fine = map(clock.format_step, (step, self.from_step, self.to_step))
        if step != self.from_step:
            remedy = f"Give --step={coarse}" if step < self.from_step else "Train one for them"
            raise MeteraxError(
                f"The model was made for readings {coarse} apart, and these are {have} apart. "
                f"{remedy}."
            )
        check_finer(step, to_step)
        if self.network.factor and to_step % self.to_step:
            raise MeteraxError(
                f"The model makes steps of {fine} and their multiples, not "
                f"{clock.format_step(to_step)}. For any step, train with --method=arbitrary."
            )
        if to_step / step < 0.999 * (finest := getattr(self.network, "finest", 0)):
            message = (
                f"The model has seen nothing finer than {clock.format_step(finest * step)}. "
                "Below that it only draws a smooth curve."
            )
            warnings.warn(message, MeteraxWarning, 3)


def save_upsampler(upsampler: Upsampler, folder: str | Path, overwrite: bool = False) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    save_model(upsampler, folder, overwrite, Upsampler)


def load_upsampler(folder: str | Path) -> Upsampler:
    """Reads a saved upsampler, or the one in a run folder."""
    return load_model(folder, Upsampler)


@functools.partial(jax.jit, static_argnums=0)
def _apply(network: UpsamplingNetwork, variables: Params, kw: jax.Array, cells: Cells) -> Any:
    return network.apply(variables, kw, cells, network.reach)
