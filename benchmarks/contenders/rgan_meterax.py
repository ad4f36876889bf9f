"""rgan_meterax.py METHOD: a step of the critic and one of the generator, as in `meterax rgan`."""

import sys

import jax
import job
import meterax_training

from meterax.common import Readings
from meterax.synthetic import generator_settings
from meterax.synthetic.rgan.fitting import prepare


def main(method: str) -> None:
    settings = generator_settings(method, **job.RGAN)
    game, _, windows, _ = prepare(
        Readings(job.loads()[:1, :, None], ("a",), "2024-01-01", "1h"), settings
    )
    meterax_training.serve(
        game.step, jax.jit(game.init)(jax.random.key(0)), windows, settings.batch_size
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
