"""Trains the forecasting task with a trainer of one's own, and scores it as the command would."""

import jax
import optax

from meterax import federated, forecasting
from meterax.common import training
from meterax.synthetic import Simulation, simulate

readings = simulate(Simulation(households=6, days=28, step="1h"))
settings = forecasting.forecaster_settings("fedavg", architecture="fcn", units=16)

prepared = forecasting.prepare(readings.between(None, "2024-01-22"), 1, "fedavg", settings)
trainer = federated.Federated(federated.fedprox, federated.Federation(3), optax.sgd(0.1), 5)
fitted = training.fit(prepared.task, trainer, prepared.clients, jax.random.key(0), steps=200)
scores = forecasting.backtest(prepared.forecaster(fitted.params), readings, "2024-01-22").scores

print(f"The median home has an RMSE ratio of {scores.rmse_ratio.median():.3f}.")
