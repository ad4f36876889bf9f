"""Learns one meter's load a reading at a time: python examples/live_stream.py"""

import jax
import numpy as np

from meterax.forecasting import Stream

# Ten made-up days, from a Monday's midnight. A gap would be NaN.
readings = 1 + np.cos(2 * np.pi * np.arange(240) / 24)

stream, key = Stream(per_day=24, horizon=1), jax.random.key(0)
state, step = jax.jit(stream.init)(key), jax.jit(stream.step)
for reading in readings:
    state = step(key, state, reading)
kw, q10, q90 = jax.jit(stream.forecast)(state)
print(f"next hour: {kw[0]:.2f} kW, probably from {q10[0]:.2f} to {q90[0]:.2f}")
