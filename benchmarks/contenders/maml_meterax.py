"""Second-order meta-training of `meterax coldstart`, with its drawing of episodes."""

import jax
import job

from meterax.common.training.loop import compile_steps
from meterax.federated import Clients, Engine
from meterax.forecasting.task import Task
from meterax.meta import coldstart_settings
from meterax.meta.coldstart.episodes import Episodes
from meterax.meta.coldstart.fitting import build_algorithm, build_model

STEPS = 50


def main() -> None:
    settings = coldstart_settings(preset="paper", **job.MAML, summed=False, gradient_clip=0.0)
    task, key = Task(build_model(settings, 24, 1), 0), jax.random.key(0)
    clients = jax.device_put(Clients(*task.homes(job.loads(), job.HOURS)))
    algorithm = build_algorithm("tmaml", Episodes(task, settings, 1), job.CLIENTS, Engine())
    state = algorithm.init(task.network.initial_params(key), clients)
    steps = compile_steps(algorithm.step)
    job.serve(lambda: int(steps(key, state, clients, 0, STEPS)[1].updates))


if __name__ == "__main__":
    main()
