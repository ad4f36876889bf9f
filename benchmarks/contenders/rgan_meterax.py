"""rgan_meterax.py METHOD: a step of the critic and one of the generator, as in `meterax rgan`."""

import sys

import jax
import job
import meterax_training

from meterax.common import Readings
from meterax.common.parallel import Engine
from meterax.synthetic import generator_settings
from meterax.synthetic.training import prepare


def main(method: str) -> None:
    settings = generator_settings(method, **job.RGAN)
    game, _, windows, _ = prepare(
        Readings(job.loads()[:1, :, None], ("a",), "2024-01-01", "1h"), settings
    )
    given = jax.jit(game.init)(jax.random.key(0)), windows
    meterax_training.serve_step(game.step, *Engine.dividing(settings.batch_size).replicate(given))


if __name__ == "__main__":
    main(*sys.argv[1:])
