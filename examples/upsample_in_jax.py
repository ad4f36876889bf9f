"""Uses the packaged upsampler as a plain JAX function: compiled, batched and differentiated."""

import jax
import jax.numpy as jnp

from meterax.lsr import pretrained_upsampler
from meterax.synthetic import Simulation, simulate

readings = simulate(Simulation(households=1, days=2, step="30min"))
upsampler = pretrained_upsampler(readings.step)

load, place = readings.load[0], upsampler.locate(readings, readings.meters[0])
mean = jax.jit(upsampler.predict)(load, place)
keys = jax.random.split(jax.random.key(0), 8)
samples = jax.vmap(upsampler.predict, (None, None, 0))(load, place, keys)
slope = jax.grad(lambda load: jnp.nanmax(upsampler.predict(load, place, keys[0])))(load)

print(f"The peak is {mean.max():.1f} kW in the mean, and {samples.max(1).mean():.1f} in a sample.")
print(f"A sample's peak depends most on the reading at {readings.times[int(slope.argmax())]}.")
