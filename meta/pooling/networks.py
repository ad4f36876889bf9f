"""A forecaster for each pool, and the router that picks one for each window (Yang and Youn, IV)."""

import dataclasses
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from meterax.common.data.windows import Window
from meterax.common.types import Array, Params
from meterax.forecasting.clusters import squared_distances
from meterax.forecasting.networks.base import (
    NETWORKS,
    Covariates,
    Example,
    ForecastNetwork,
    Prediction,
    scaled_past,
)
from meterax.forecasting.networks.published import StackedLSTM
from meterax.forecasting.networks.scales import Scale
from meterax.meta.pooling.varde import VaRDE


class NearestCentroid(nn.Module):
    """The router of the k-means ablation."""

    pools: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        centroids = self.param("centroids", nn.initializers.uniform(1.0), (self.pools, len(x)))
        return squared_distances(x[None], centroids)[0].argmin()


class Routed(ForecastNetwork):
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
    def member(self) -> ForecastNetwork:
        """The network of one pool."""
        raise NotImplementedError

    @property
    def routed_steps(self) -> int:
        """The router reads the last day, in whole patches."""
        return -(-self.per_day // self.patch) * self.patch

    @nn.nowrap
    def router(self) -> nn.Module:
        if not self.router_units:
            return NearestCentroid(self.pools, parent=None)
        return VaRDE(
            self.routed_steps, self.pools, self.router_units, self.latent, self.patch, parent=None
        )

    @nn.nowrap
    def router_input(self, window: Window, scale: Scale) -> jax.Array:
        """Min-max scaled. Unless `plain` its root, or a few spikes would decide the pools."""
        past = scaled_past(_last(window, self.routed_steps), scale)
        return past if self.plain else jnp.sqrt(jnp.maximum(past, 0))

    @nn.nowrap
    def route(self, router: Params, window: Window, scale: Scale) -> Array:
        return self.router().apply({"params": router}, self.router_input(window, scale))

    @nn.compact
    def __call__(
        self, window: Window, scale: Scale, covariates: Covariates | None = None
    ) -> Prediction:
        member, x = self.member(), self.router_input(window, scale)

        def members(key: jax.Array) -> Params:
            return jax.vmap(member.initial_params)(jax.random.split(key, self.pools))["params"]

        router = self.param("router", lambda key: self.router().init(key, x)["params"])
        pool = self.route(router, window, scale)
        own = jax.tree.map(lambda leaf: jnp.asarray(leaf)[pool], self.param("forecasters", members))
        covariates = covariates and covariates._replace(past=covariates.past[-member.lookback :])
        return member.predict(
            {"params": own}, Example(_last(window, member.lookback), covariates), scale
        )


class PooledLSTM(Routed, StackedLSTM):
    """The published form: a `StackedLSTM` for each pool."""

    @nn.nowrap
    def member(self) -> StackedLSTM:
        return StackedLSTM(**_lstm_fields(self), parent=None)


class PooledNetwork(Routed):
    """Any other `network` for each pool. `patch` and `plain` say how the router reads."""

    network: Any = None
    patch: int = 1
    plain: bool = False

    covariates = property(lambda self: self.network.covariates)
    past_covariates = property(lambda self: self.network.past_covariates)

    @property
    def lookback(self) -> int:
        return max(self.network.lookback, self.routed_steps)

    @nn.nowrap
    def member(self) -> ForecastNetwork:
        return self.network.clone(parent=None, name=None)


NETWORKS.add("pooled_lstm", PooledLSTM, listed=False)
NETWORKS.add("pooled", PooledNetwork, listed=False)


def routed(member: ForecastNetwork, patch: int, plain: bool, **router: Any) -> Routed:
    if type(member) is StackedLSTM:
        return PooledLSTM(**_lstm_fields(member), **router)
    return PooledNetwork(
        member.per_day, member.horizon, network=member, patch=patch, plain=plain, **router
    )


def _lstm_fields(network: StackedLSTM) -> dict[str, Any]:
    names = {field.name for field in dataclasses.fields(StackedLSTM)} - {"parent", "name"}
    return {name: getattr(network, name) for name in names}


def _last(window: Window, steps: int) -> Window:
    return window._replace(past=window.past[-steps:], past_mask=window.past_mask[-steps:])
