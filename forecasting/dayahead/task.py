"""A network with its inputs: forecasts, errors and losses of single windows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.forecasting.dayahead.inputs import Example, Inputs, Series
from meterax.forecasting.dayahead.settings import DayAheadSettings, build_network


class Places(NamedTuple):
    """Windows of a `Series`: the meter and the origin of each."""

    meter: Any
    origin: Any

    def where(self, chosen: Any) -> "Places":
        return Places(self.meter[chosen], self.origin[chosen])


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """All of a forecaster that is not an array.

    Attributes:
        settings: of the method.
        inputs: how readings become windows.
        fixed: the feature weights, if they are not learned.
    """

    settings: DayAheadSettings
    inputs: Inputs
    fixed: tuple[float, ...] | None = None

    @property
    def network(self) -> nn.Module:
        return build_network(self.settings, self.inputs.per_day, self.fixed)

    def initial_params(self, key: jax.Array) -> Any:
        return self._init(key)

    @functools.cached_property
    def _init(self) -> Callable[[jax.Array], Any]:
        count, lookback = len(self.inputs.features), self.inputs.lookback
        shapes = (lookback,), (lookback, count), (self.inputs.horizon, count)
        return jax.jit(lambda key: self.network.init(key, *map(jnp.zeros, shapes))["params"])

    def apply(self, params: Any, example: Example) -> tuple[jax.Array, dict[str, jax.Array]]:
        """The network's output, and its attention weights by name."""
        made, sown = self.network.apply({"params": params}, *example[:3], mutable="attention")
        leaves = jax.tree.leaves_with_path(sown)
        return made, {path[-2].key: weights for path, weights in leaves}

    def forecast(self, members: Any, example: Example) -> jax.Array:
        """[horizon] in kW, the mean of the members."""
        outputs = jax.lax.map(lambda params: self.apply(params, example)[0], members)
        return example.offset + example.unit * outputs.mean(0)

    def past_errors(
        self, members: Any, series: Series, meter: jax.Array, origin: jax.Array
    ) -> jax.Array:
        """[lookback] in kW, of forecasts a horizon apart that end by `origin`; 0 in the gaps."""

        def errors(earlier: jax.Array) -> jax.Array:
            example = self.inputs.example(series, meter, earlier)
            return (example.actual - self.forecast(members, example)) * example.scored

        lookback, horizon = self.inputs.lookback, self.inputs.horizon
        origins = origin - horizon * jnp.arange(-(-lookback // horizon), 0, -1)
        return jax.lax.map(errors, origins).ravel()[-lookback:]

    def losses(self, kw: jax.Array, example: Example) -> jax.Array:
        """Of each target."""
        mean, deviation = example.scale
        errors = (kw - example.actual) / deviation
        if self.settings.loss == "mse":
            return errors**2
        # The absolute error leads for the smooth load of a region, and the square for a home.
        share = jnp.minimum(deviation / (jnp.abs(mean) + 1e-9), 1) ** 2
        return (1 - share) * jnp.abs(errors) + share * errors**2
