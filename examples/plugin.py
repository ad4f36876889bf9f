"""Adds a network, two algorithms and an aggregator of your own to every command.

meterax federated --plugin=examples/plugin.py --architecture=nbeats --method=fedavgm,profile
meterax federated --plugin=examples/plugin.py --method=fedrep:head_steps=2 --holdout=0.2
meterax forecast --plugin=examples/plugin.py --model=runs/federated --data=homes.csv
"""

import dataclasses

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


def split(params: dict) -> tuple[dict, dict]:
    """Divides a network's layers into its body and its last dense layer, the head."""
    body = dict(params["params"])
    last = "out" if "out" in body else f"Dense_{sum('Dense' in name for name in body) - 1}"
    return body, {last: body.pop(last)}


def join(some: dict, others: dict) -> dict:
    return {"params": some | others}


@federated.register_algorithm("fedrep", aggregates=True, models="client", defaults={"averaging": 0})
def fedrep(setup: federated.Setup, head_steps: int = 5) -> federated.Algorithm:
    """FedRep (Collins et al. 2021): the homes share a body, and each keeps a head of its own."""

    def training(fixed: dict, steps: int) -> federated.LocalTraining:
        def loss(layers: dict, batch: object, key: jax.Array) -> jax.Array:
            return setup.local.loss(join(layers, fixed), batch, key)

        return dataclasses.replace(setup.local, loss=loss, steps=steps)

    def work(body: dict, client: federated.Client) -> federated.ClientUpdate:
        keys, own_data = jax.random.split(client.key), federated.honest(client.data)
        own = training(body, head_steps).update(client.state, own_data, client.size, keys[0])
        head = optax.tree.add(client.state, own.delta)
        sent = training(head, setup.local.steps).update(body, client.data, client.size, keys[1])
        return federated.ClientUpdate(*sent, state=head, metrics={"head_loss": own.loss})

    rounds = federated.AggregatedRound(work, setup.federation)

    def init(params: dict, clients: federated.Clients) -> tuple:
        body, head = split(params)
        return body, rounds.init(body, clients, federated.as_models(head, len(clients.sizes)))

    def step(key: jax.Array, state: tuple, clients: federated.Clients) -> tuple:
        body, links = state
        links, change, info = rounds.aggregate(key, links, body, clients)
        return (optax.tree.add(body, change), links), info

    def models(state: tuple) -> dict:
        body, links = state
        # One more model after the homes' own serves new homes: the body with the mean head.
        heads = jax.tree.map(lambda x: jnp.append(x, x.mean(0)[None], 0), links.client_states)
        return jax.vmap(join, (None, 0))(body, heads)

    return federated.Algorithm(init, step, models)


@federated.register_aggregator("half_precision")
def half_precision(settings: object) -> federated.Aggregator:
    """Updates travel in 16 bits, which halves `bytes_up`."""

    def encode(key: jax.Array, update: dict, state: None) -> tuple[dict, None]:
        return optax.tree.cast(update, jnp.bfloat16), state

    return federated.Aggregator(encode, lambda message, like: optax.tree.cast_like(message, like))
