"""Times a training step of meterax, as its commands run it."""

from typing import Any

import jax
import job

from meterax.common.parallel import Clients
from meterax.common.training.fitting import Task, Trainer
from meterax.common.training.loop import Step, compile_steps
from meterax.experiments.runs.machines import use_every_core

use_every_core()


def serve(
    task: Task, trainer: Trainer, clients: Clients, steps: int = 10, start: Any = None
) -> None:
    algorithm, key, clients = trainer.build(task), jax.random.key(0), trainer.engine.place(clients)
    state = jax.jit(algorithm.init)(task.init(key) if start is None else start, clients)
    serve_step(algorithm.step, trainer.engine.replicate(state), clients, steps)


def serve_step(step: Step, state: Any, data: Any, steps: int = 10) -> None:
    run, key = compile_steps(step), jax.random.key(0)
    job.serve(lambda: int(run(key, state, data, 0, steps)[1].updates))
