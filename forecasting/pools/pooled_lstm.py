"""A forecaster for each pool, and the router that picks one for each window (Yang and Youn, IV)."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.data.windows import Window
from meterax.forecasting.base import Prediction, scaled_past
from meterax.forecasting.clusters import squared_distances
from meterax.forecasting.pools.stacked_lstm import StackedLSTM
from meterax.forecasting.pools.varde import VaRDE
from meterax.forecasting.scales import Scale


class NearestCentroid(nn.Module):
    """The router of the k-means ablation."""

    pools: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        centroids = self.param("centroids", nn.initializers.uniform(1.0), (self.pools, len(x)))
        return squared_distances(x[None], centroids)[0].argmin()


class PooledLSTM(StackedLSTM):
    """Its parameters are the `router`'s, and the `forecasters`' with a first axis of pools.

    Attributes:
        pools: C.
        router_units: of VaRDE; 0 for the nearest centroid instead.
        latent: of VaRDE.
    """

    pools: int = 24
    router_units: int = 288
    latent: int = 24

    @nn.nowrap
    def member(self) -> StackedLSTM:
        """The network of one pool."""
        names = {field.name for field in dataclasses.fields(StackedLSTM)} - {"parent", "name"}
        return StackedLSTM(**{name: getattr(self, name) for name in names}, parent=None)

    @nn.nowrap
    def router(self) -> nn.Module:
        if not self.router_units:
            return NearestCentroid(self.pools, parent=None)
        sizes = self.router_units, self.latent, self.patch
        return VaRDE(self.lookback, self.pools, *sizes, parent=None)

    @nn.nowrap
    def router_input(self, window: Window, scale: Scale) -> jax.Array:
        """Min-max scaled. Unless `plain` its root, or a few spikes would decide the pools."""
        past = scaled_past(window, scale)
        return past if self.plain else jnp.sqrt(jnp.maximum(past, 0))

    @nn.nowrap
    def route(self, router: Any, window: Window, scale: Scale) -> Any:
        return self.router().apply({"params": router}, self.router_input(window, scale))

    @nn.compact
    def __call__(self, window: Window, scale: Scale) -> Prediction:
        member, x = self.member(), self.router_input(window, scale)

        def members(key: jax.Array) -> Any:
            keys = jax.random.split(key, self.pools)
            return jax.vmap(lambda key: member.init(key, window, scale)["params"])(keys)

        router = self.param("router", lambda key: self.router().init(key, x)["params"])
        pool = self.route(router, window, scale)
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf)[pool], self.param("forecasters", members))
        made: Any = member.apply({"params": own}, window, scale)
        return made
