"""Times a training step of meterax, as its commands run it."""

from typing import Any

import jax
import job

from meterax.common.training import supervised
from meterax.common.training.loop import Step, compile_steps
from meterax.experiments.runs.machines import use_every_core

use_every_core()


def serve(step: Step, state: Any, data: Any, batch: int, steps: int = 10) -> None:
    state, data = supervised.replicate((state, data), batch)
    run, key = compile_steps(step), jax.random.key(0)
    job.serve(lambda: int(run(key, state, data, 0, steps)[1].updates))
