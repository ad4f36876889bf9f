"""Tunes a federation by gradient descent through its rounds: python examples/through_rounds.py

Two of eight clients have their signs wrong. The gradient of the server's own error finds them, and
a better learning rate and start too.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax import federated
from meterax.common import training

x, truth = np.random.default_rng(0).normal(size=(9, 20, 3)), np.array([1.0, -2.0, 0.5])
y = (x @ truth) * np.array([-1, -1, 1, 1, 1, 1, 1, 1, 1])[:, None]
data, held_out = (x[:8], y[:8]), (x[8], y[8])


def loss(params: jax.Array, batch: tuple, key: jax.Array | None = None) -> jax.Array:
    return optax.squared_error(batch[0] @ params, batch[1]).mean()


def sample(key: jax.Array, data: tuple, weight: jax.Array) -> tuple:
    """Draws from all 20 rows, so that a client's size is free to be any weight."""
    return federated.sample_rows(8)(key, data, 20)


def error(tuned: dict, key: jax.Array) -> jax.Array:
    local = federated.LocalTraining(loss, sample, optax.sgd(jnp.exp(tuned["log_rate"])), steps=2)
    algorithm = federated.fedavg(local, federated.Federation(cohort=6))
    clients = federated.Clients(data, jnp.exp(tuned["log_weights"]))
    state = algorithm.init(tuned["start"], clients)
    state, _ = training.repeat(algorithm.step, state, clients, key, steps=5)
    return loss(state.params, held_out)


@jax.jit
def mean_error(tuned: dict, keys: jax.Array) -> jax.Array:
    return jax.vmap(error, (None, 0))(tuned, keys).mean()


tuned = {"log_rate": np.log(0.02), "log_weights": np.zeros(8), "start": np.zeros(3)}
optimizer, errors = optax.adam(0.1), []
opt_state = optimizer.init(tuned)
for keys in jax.random.split(jax.random.key(0), (30, 4)):
    value, grads = jax.value_and_grad(mean_error)(tuned, keys)
    updates, opt_state = optimizer.update(grads, opt_state)
    tuned, errors = optax.apply_updates(tuned, updates), [*errors, float(value)]
wrong = jax.nn.softmax(tuned["log_weights"])[:2].sum()
print(f"The error fell from {errors[0]:.2f} to {errors[-1]:.3f}.")
print(f"The two wrong clients have {wrong:.0%} of the weight left.")
