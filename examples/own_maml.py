"""Meta-learns a Flax model of your own, on sine waves: python examples/own_maml.py"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

from meterax.meta import MAML, Episode

model = nn.Sequential([nn.Dense(32), nn.relu, nn.Dense(32), nn.relu, nn.Dense(1)])


def loss(params: dict, batch: dict) -> jax.Array:
    return optax.squared_error(model.apply(params, batch["x"]), batch["y"]).mean()


def draw_task(key: jax.Array) -> Episode:
    """A wave of its own phase: ten points to adapt on, and ten to be judged on."""
    phase_key, x_key = jax.random.split(key)
    phase = jax.random.uniform(phase_key, maxval=2 * jnp.pi)
    points = jax.random.uniform(x_key, (2, 10, 1), minval=-3, maxval=3)
    return Episode(*({"x": x, "y": jnp.sin(x + phase)} for x in points))


maml = MAML(loss, optax.adam(0.003), inner_rate=0.03, inner_steps=3)
draw_tasks = jax.jit(lambda seed: jax.vmap(draw_task)(jax.random.split(jax.random.key(seed), 16)))
state, step = maml.init(model.init(jax.random.key(0), jnp.zeros((1, 1)))), jax.jit(maml.step)
for seed in range(1000):
    state, info = step(state, draw_tasks(seed))

new = draw_tasks(1000)
before = jax.jit(loss)(state.params, new.query)
after = jax.jit(maml.meta_loss)(state.params, new)
print(f"loss on new tasks: {before:.3f} at the start, {after:.3f} after adapting")
