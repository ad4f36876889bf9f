"""lsr_meterax.py METHOD: the training step of `meterax lsr`, with its drawing of examples."""

import functools
import sys

import jax
import job

from meterax.common import Readings
from meterax.common.training.loop import compile_steps
from meterax.lsr import upsampler_settings
from meterax.lsr.fitting import build_optimizer, initial_state, training_step
from meterax.lsr.task import prepare

STEPS = 50


def main(method: str) -> None:
    settings = upsampler_settings(method, **job.LSR[method], **job.LSR_BATCH)
    readings = Readings(job.loads().reshape(1, -1, 1), ("home",), "2024-01-01", "1min")
    task, homes, _, _ = prepare(readings, f"{job.LSR_FACTOR}min", "1min", method, settings)
    key, optimizer, homes = (
        jax.random.key(0),
        build_optimizer(settings, 10**6),
        jax.device_put(homes),
    )
    state = initial_state(task, key)
    state = state._replace(opt_state=optimizer.init(state.variables["params"]))
    steps = compile_steps(functools.partial(training_step, task, optimizer, False))
    job.serve(lambda: int(steps(key, state, homes, 0, STEPS)[1].updates))


if __name__ == "__main__":
    main(*sys.argv[1:])
