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
from meterax.lsr.chunks import Ensemble, Estimate, fine_chunks, join
from meterax.lsr.networks.arbitrary import ContinuousNet
from meterax.lsr.networks.base import UpsamplingNetwork
from meterax.lsr.networks.cascade import MEAN_DRAWS, CascadeNet
from meterax.lsr.randomness import Draws, Place
from meterax.lsr.settings import METHODS

# All samples of an interval are in memory at once.
_MOST_SAMPLES = 10_000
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
        load, step = _checked(self, readings, to_step)
        if not keep_energy and isinstance(self.network, CascadeNet):
            message = "A generative model always keeps the energy, and takes no noise out."
            warnings.warn(message, MeteraxWarning, 2)
            keep_energy = True
        return fine_chunks(estimate_at(self, step), load, step, keep_energy)

    def sample(
        self, readings: Readings, count: int, to_step: clock.Step | None = None, seed: int = 0
    ) -> list[Readings]:
        """Independent series that could have given these readings. The model must be generative.

        Each keeps every interval's energy, and is not negative where the reading is not.
        """
        step = clock.parse_step(to_step or self.to_step)
        drawn = join(drawn_chunks(self, readings, step, Draws(count, seed)), readings, step, count)
        return [
            Readings(kw, drawn.meters, drawn.start, step) for kw in np.split(drawn.kw, count, 2)
        ]

    @property
    def estimate(self) -> Estimate | Ensemble:
        return estimate_at(self, self.to_step)


def estimate_at(upsampler: Upsampler, step: pd.Timedelta) -> Estimate | Ensemble:
    """The mean of the fine load."""
    network, variables = upsampler.network, jax.device_put(upsampler.variables)
    if isinstance(network, CascadeNet):
        return ensemble_at(upsampler, step, Draws(MEAN_DRAWS, stratified=True)).mean()

    def values(kw: np.ndarray, cells: Cells) -> np.ndarray:
        if np.allclose(cells.offsets, cells.offsets[:1]):  # A whole factor: one row will do.
            cells = Cells(cells.offsets[:1], cells.widths[:1])
        return np.asarray(_apply(network, variables, kw, cells))

    return Estimate(values, network.reach, network.factor, keeps_levels=True)


def ensemble_at(upsampler: Upsampler, step: pd.Timedelta, draws: Draws) -> Ensemble:
    """A step that training had no cells for is made of the narrowest ones."""
    network, variables = upsampler.network, jax.device_put(upsampler.variables)
    if not isinstance(network, CascadeNet):
        raise MeteraxError(
            "This model gives only a mean. For samples and quantiles, train one with "
            "--method=generative, or use the pretrained one."
        )
    if not 1 <= draws.count <= _MOST_SAMPLES:
        raise MeteraxError(
            f"--samples must be from 1 to {_MOST_SAMPLES:,}, not {draws.count:,}. "
            "For more, draw again with another --seed."
        )
    factor, rest = divmod(upsampler.from_step, step)
    factor = network.parts if rest or network.parts % factor else factor
    reach = network.reach_at(factor)

    def values(kw: np.ndarray, place: Place) -> np.ndarray:
        even = np.arange(kw.shape[1] + kw.shape[1] % 2).clip(max=kw.shape[1] - 1)
        pairs, days = kw[:, even], place.days[even]
        uniforms = draws.uniforms(place, (*pairs.shape, factor - 1))
        # One call for each, so that their number changes no compiled program.
        made = [_sample(network, variables, pairs, one, days) for one in uniforms]
        return np.stack(made)[:, :, reach : kw.shape[1] - reach]

    return Ensemble(values, reach, factor, draws.count, keeps_levels=True)


def drawn_chunks(
    upsampler: Upsampler, readings: Readings, to_step: clock.Step | None, draws: Draws
) -> Iterator[Readings]:
    """As `Upsampler.chunks`, with a channel for each draw."""
    load, step = _checked(upsampler, readings, to_step)
    return fine_chunks(ensemble_at(upsampler, step, draws), load, step, keep_energy=True)


def _checked(
    upsampler: Upsampler, readings: Readings, to_step: clock.Step | None
) -> tuple[Readings, pd.Timedelta]:
    """The load and the fine step, if the model serves them."""
    network, step = upsampler.network, clock.parse_step(to_step or upsampler.to_step)
    have, coarse, fine = map(
        clock.format_step, (readings.step, upsampler.from_step, upsampler.to_step)
    )
    if readings.step != upsampler.from_step:
        finer = readings.step < upsampler.from_step
        remedy = f"Give --step={coarse}" if finer else "Train one for them"
        raise MeteraxError(
            f"The model was made for readings {coarse} apart, and these are {have} apart. {remedy}."
        )
    check_finer(readings.step, step)
    if network.factor and step % upsampler.to_step:
        raise MeteraxError(
            f"The model makes steps of {fine} and their multiples, not "
            f"{clock.format_step(step)}. For any step, train with --method=arbitrary."
        )
    if step / readings.step < 0.999 * (finest := getattr(network, "finest", 0)):
        drawn = "repeats its values" if isinstance(network, CascadeNet) else "draws a smooth curve"
        least = clock.format_step((finest * readings.step).round("ms"))
        message = f"The model has seen nothing finer than {least}. Below that it only {drawn}."
        warnings.warn(message, MeteraxWarning, 3)
    return readings.only_load("Only the load is estimated, and not the net load."), step


def save_upsampler(upsampler: Upsampler, folder: str | Path, overwrite: bool = False) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    save_model(upsampler, folder, overwrite, Upsampler)


def load_upsampler(folder: str | Path) -> Upsampler:
    """Reads a saved upsampler, or the one in a run folder."""
    return load_model(folder, Upsampler)


@functools.partial(jax.jit, static_argnums=0)
def _apply(network: UpsamplingNetwork, variables: Params, kw: jax.Array, cells: Cells) -> Any:
    return network.apply(variables, kw, cells, network.reach)


@functools.partial(jax.jit, static_argnums=0)
def _sample(network: CascadeNet, variables: Params, *inputs: jax.Array) -> Any:
    return network.apply(variables, *inputs, method="sample")
