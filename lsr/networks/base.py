"""What every super-resolution network shares: its call, and how it sees the readings.

He standardises all readings by one mean and deviation (eq. 4.27). With `relative`, a network
instead measures everything against the changes nearby, and corrects the repeated reading. A shape
learned from one appliance then serves for one of any size, in any home.
"""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.programs import compiled_once
from meterax.common.types import Params
from meterax.lsr.cells import Cells

_NEARBY = 4


class View(NamedTuple):
    """A network reads `features`, and its output `y` stands for `base + unit * y` kW."""

    features: jax.Array
    base: jax.Array
    unit: jax.Array

    def to_kw(self, output: jax.Array, margin: int = 0) -> jax.Array:
        return crop(self.base[..., None], margin) + crop(self.unit[..., None], margin) * output


class UpsamplingNetwork(nn.Module):
    """Coarse kW [..., time], without gaps, to fine kW [..., time, cells].

    Attributes:
        factor: the equal cells that it makes of an interval; 0 if it takes any `cells`.
        units: channels.
        depth: blocks or layers.
        mean: of the training readings, in kW.
        std: their standard deviation.
        relative: see the module's description.
    """

    factor: int = 2
    units: int = 32
    depth: int = 4
    mean: float = 0.0
    std: float = 1.0
    relative: bool = True

    def __call__(self, coarse: jax.Array, cells: Cells | None = None, margin: int = 0) -> jax.Array:
        """The first and last `margin` intervals are only context, and get no output."""
        view = self.view(coarse)
        return view.to_kw(self.detail(view.features, cells, margin), margin)

    def detail(self, features: jax.Array, cells: Cells | None, margin: int) -> jax.Array:
        raise NotImplementedError

    @property
    def layer_reach(self) -> int:
        raise NotImplementedError

    @property
    def reach(self) -> int:
        """How many readings on each side can change an output."""
        return self.layer_reach + _NEARBY + 1

    @nn.nowrap
    def initial_variables(self, key: jax.Array) -> Params:
        return compiled_once(self.init)(key, jnp.zeros((1, 2)), Cells.even(2))

    @nn.nowrap
    def view(self, coarse: jax.Array) -> View:
        if not self.relative:
            mean, std = (jnp.full_like(coarse, value) for value in (self.mean, self.std))
            return View(((coarse - mean) / std)[..., None], mean, std)
        rise = jnp.diff(coarse, prepend=coarse[..., :1])
        next_rise = jnp.diff(coarse, append=coarse[..., -1:])
        power = sliding_mean((rise**2 + next_rise**2)[..., None] / 2, _NEARBY)[..., 0]
        unit = jnp.sqrt(power + (1e-4 * self.std) ** 2) + 0.02 * jnp.abs(coarse)
        # Bounded, so that a meter far larger or smaller than those of training is no surprise.
        size = jnp.log(jnp.clip(unit / self.std, 0.02, 3.0))
        features = rise / unit, next_rise / unit, jnp.arcsinh(coarse / unit) / 2, size / 2
        return View(jnp.stack(features, -1), coarse, unit)


def sliding_mean(x: jax.Array, reach: int) -> jax.Array:
    """Of [..., time, channels] over `reach` steps on each side, with the ends repeated."""
    padded = jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(reach, reach), (0, 0)], mode="edge")
    shifted = (padded[..., i : i + x.shape[-2], :] for i in range(1, 2 * reach + 1))
    return sum(shifted, padded[..., : x.shape[-2], :]) / (2 * reach + 1)


def crop(x: jax.Array, margin: int) -> jax.Array:
    return x[..., margin : x.shape[-2] - margin, :]
