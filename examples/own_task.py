"""One task of your own under three trainers: python examples/own_task.py"""

import flax.linen as nn
import jax
import numpy as np
import optax

from meterax import federated, meta
from meterax.common import training

model = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(1)])


class Regression(training.Task):
    def init(self, key: jax.Array) -> dict:
        return model.init(key, np.zeros((1, 1)))

    def sample(self, key: jax.Array, data: dict, size: jax.Array) -> dict:
        return federated.sample_rows(16)(key, data, size)

    def loss(self, params: dict, batch: dict, key: jax.Array) -> jax.Array:
        return optax.squared_error(model.apply(params, batch["x"]), batch["y"]).mean()


def draw_clients(count: int, seed: int) -> federated.Clients:
    inputs = np.random.default_rng(seed).uniform(-3, 3, (count, 100, 1))
    return federated.stack_clients([{"x": x, "y": np.sin(x)} for x in inputs])


clients, held_out, key = draw_clients(50, 0), draw_clients(5, 1), jax.random.key(0)
robust = federated.Federation(cohort=10).with_aggregator(federated.median())
trainers = {
    "pooled": training.Pooled(optax.adam(0.02), draws=4),
    "federated": federated.Federated(federated.fedprox, robust, optax.sgd(0.05), local_steps=5),
    "maml": meta.MetaLearning(optax.adam(0.02), tasks=4, inner_steps=1),
}
losses = {}
for name, trainer in trainers.items():
    fitted = training.fit(Regression(), trainer, clients, key, steps=400, held_out=held_out)
    losses[name] = min(record["validation"] for record in fitted.history)
print(losses)
