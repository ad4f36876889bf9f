"""Trains a meterax network inside a Flax NNX model: python examples/with_nnx.py"""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

from meterax.forecasting import FCN, Scale, Window, gather_window, measure_scale

# Four weeks of a made-up home, cut into a batch of windows.
load = 1 + jnp.sin(2 * jnp.pi * jnp.arange(28 * 24) / 24)
network = FCN(per_day=24, horizon=6, hidden=(32,))
scale = measure_scale(load, stop=len(load), per_day=24)
windows = jax.vmap(lambda origin: gather_window(load, origin, network.lookback, jnp.arange(6)))(
    jnp.arange(24, 96)
)

model = nnx.bridge.ToNNX(network, rngs=nnx.Rngs(0))
model.lazy_init(jax.tree.map(lambda leaf: leaf[0], windows), scale)
optimizer = nnx.Optimizer(model, optax.adam(0.01), wrt=nnx.Param)


@nnx.jit
def step(model: nnx.Module, optimizer: nnx.Optimizer, windows: Window, scale: Scale) -> jax.Array:
    def loss(model: nnx.Module) -> jax.Array:
        made = nnx.vmap(lambda model, window: model(window, scale), in_axes=(None, 0))(
            model, windows
        )
        return optax.squared_error(made.mean, windows.future).mean()

    value, grads = nnx.value_and_grad(loss)(model)
    optimizer.update(model, grads)
    return value


losses = [step(model, optimizer, windows, scale) for _ in range(200)]
print(f"loss: {losses[0]:.3f} at the start, {losses[-1]:.4f} at the end")
