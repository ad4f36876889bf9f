"""with_meterax.py METHOD ARCHITECTURE [DELAY STEPS]: the path of `meterax federated`."""

import sys

import jax
import job
import numpy as np

from meterax.common.parallel import Engine
from meterax.common.training.loop import compile_steps
from meterax.experiments.runs.machines import use_every_core
from meterax.federated.trainer import ALGORITHMS
from meterax.forecasting import ForecasterSettings
from meterax.forecasting.networks.base import forecast_network
from meterax.forecasting.task import ForecastTask

ROUNDS = 10


def rounds_of(method: str, settings: ForecasterSettings, load: np.ndarray, rounds: int = ROUNDS):
    """A function that runs `rounds` more rounds and returns the client updates that they made."""
    task = ForecastTask(
        forecast_network(settings.architecture or "fcn", 24, 1), 0, settings.batch_size
    )
    federation = settings.federation(settings.cohort, Engine())
    clients = federation.engine.place(task.homes(load, load.shape[1]))
    groups = np.arange(len(load)) % settings.clusters * ALGORITHMS[method].clusters
    algorithm = ALGORITHMS[method].trainer(settings, federation, groups).build(task)
    key, steps, done = jax.random.key(0), compile_steps(algorithm.step, True), 0
    state = jax.jit(algorithm.init)(task.network.initial_params(key), clients)
    state = federation.engine.replicate(jax.device_get(state))

    def run() -> int:
        nonlocal state, done
        state, info = steps(key, state, clients, done, done + rounds)
        done += rounds
        return int(info.updates)

    return run


if __name__ == "__main__":
    use_every_core()
    method, architecture, *more = sys.argv[1:]
    settings = ForecasterSettings(
        architecture=architecture,
        cohort=job.CLIENTS,
        local_steps=int(more[1]) if more[1:] else job.STEPS,
        batch_size=job.BATCH,
        client_rate=job.RATE,
        delay=float(more[0]) if more else 0.0,
    )
    job.serve(rounds_of(method, settings, job.loads(), ROUNDS if architecture == "fcn" else 2))
