"""A network, an algorithm and an aggregator of your own, for every command.

meterax federated --plugin=examples/plugin.py --architecture=nbeats --method=fedavgm,profile
meterax forecast --plugin=examples/plugin.py --model=runs/federated --data=homes.csv
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from meterax import federated, forecasting


@forecasting.register_network("nbeats")
class NBeats(forecasting.ForecastNetwork):
    """Generic N-BEATS (Oreshkin et al. 2020): each block explains what the ones before it left."""

    days: int = 2
    units: int = 64
    blocks: int = 3

    @property
    def lookback(self) -> int:
        return self.days * self.per_day

    @nn.compact
    def __call__(
        self,
        window: forecasting.Window,
        scale: forecasting.Scale,
        covariates: forecasting.Covariates | None = None,
    ) -> forecasting.Prediction:
        rest, ahead = forecasting.scaled_past(window, scale), jnp.zeros(self.horizon)
        for _ in range(self.blocks):
            x = nn.relu(nn.Dense(self.units)(nn.relu(nn.Dense(self.units)(rest))))
            rest -= nn.Dense(self.lookback, kernel_init=nn.initializers.zeros)(x)
            ahead += nn.Dense(self.horizon, kernel_init=nn.initializers.zeros)(x)
        return forecasting.point_prediction(ahead, window, x, scale)


@federated.register_algorithm("fedavgm", aggregates=True)
def fedavgm(setup: federated.Setup) -> federated.Algorithm:
    """FedAvg with momentum at the server (Hsu et al. 2019)."""
    return federated.fedavg(setup.local, setup.federation, optax.sgd(1.0, momentum=0.9))


@federated.register_aggregator("half_precision")
def half_precision(settings: object) -> federated.Aggregator:
    """Updates travel in 16 bits, which halves `bytes_up`."""

    def encode(key: jax.Array, update: dict, state: None) -> tuple[dict, None]:
        return optax.tree.cast(update, jnp.bfloat16), state

    return federated.Aggregator(encode, lambda message, like: optax.tree.cast_like(message, like))
