"""Uses the packaged forecaster as a plain function, and asks which readings its peak rests on."""

import jax

from meterax.forecasting import pretrained_forecaster
from meterax.synthetic import Simulation, simulate

readings = simulate(Simulation(households=3, days=21, step="1h"))
model = pretrained_forecaster(readings, covariates="none")

load, origin = readings.load[0], model.slot("2024-01-22")
tomorrow = jax.jit(model.predict)(load, origin)
influence = jax.jit(jax.grad(lambda load: model.predict(load, origin)["kw"].max()))(load)

meters, inputs = model.inputs(readings)
everyone = jax.jit(jax.vmap(model.predict))(*inputs)

print(f"The peak of {tomorrow['kw'].max():.2f} kW rests most on reading {influence.argmax()}.")
