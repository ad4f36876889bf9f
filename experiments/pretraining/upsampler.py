"""Rebuilds the upsampler's weights that come with the package.

  python -m meterax.experiments.pretraining.upsampler --data=FOLDER --out=lsr/cascade.npz

`minutes.py` names the files that the folder must hold.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import flags

from meterax.common.parallel import one_client
from meterax.common.store.models import write_weights
from meterax.common.training.descent import Pooled, TrainState, muon
from meterax.common.training.fitting import Task
from meterax.common.training.loop import train
from meterax.common.types import Params
from meterax.experiments import cli
from meterax.experiments.pretraining.minutes import draw_homes, read_measured
from meterax.lsr.examples import Homes, MeasuredSplits, Sampler, draw_splits, split_loss
from meterax.lsr.settings import upsampler_settings
from meterax.lsr.upsampler import pretrained_network

FLAGS = cli.new_flags()
flags.DEFINE_string("data", None, "The folder of measured sets.", FLAGS, required=True)
flags.DEFINE_string("out", None, "The .npz file to write.", FLAGS, required=True)
flags.DEFINE_integer("steps", 40_000, "Steps of training.", 1, None, FLAGS)
flags.DEFINE_integer("seed", 0, "Fixes the corpus and the training.", 0, None, FLAGS)

# Minutes of an interval and of a reading, and the windows that each step of training has of them.
_MIX = ((60, 1, 6), (60, 30, 1), (30, 1, 9), (15, 1, 6), (10, 1, 1), (5, 1, 1))
_RATE, _WARM_UP, _SPLITS_OF_A_WINDOW = 0.004, 100, 48
_STEPS_PER_CORPUS, _HOMES = 4000, 4000


class _Pretraining(Task):
    """One client holds the homes at each step of readings."""

    def sample(
        self, key: jax.Array, homes: dict[int, Homes], size: jax.Array
    ) -> list[MeasuredSplits]:
        found = []
        for (minutes, step, windows), keys in zip(
            _MIX, jax.random.split(key, (len(_MIX), 2)), strict=True
        ):
            pairs = _sampler(minutes // step).batch(keys[0], homes[step], windows)
            found.append(draw_splits(keys[1], pairs, windows * _SPLITS_OF_A_WINDOW))
        return found

    def loss(self, params: Params, batch: list[MeasuredSplits], key: jax.Array) -> jax.Array:
        losses = [
            split_loss(pretrained_network(minutes), {"params": params}, splits)
            for (minutes, *_), splits in zip(_MIX, batch, strict=True)
        ]
        return jnp.average(jnp.stack(losses), weights=jnp.array(_MIX)[:, 2])


def main(values: flags.FlagValues) -> None:
    def schedule(step: jax.Array) -> jax.Array:
        return _RATE * jnp.minimum((step + 1) / _WARM_UP, 1 - step / values.steps)

    measured = read_measured(Path(values.data))
    key, rng = jax.random.key(values.seed), np.random.default_rng(values.seed)
    optimizer = optax.chain(optax.clip_by_global_norm(1.0), muon(schedule))
    descent = Pooled(optimizer).build(_Pretraining())
    half_hourly, start = (
        _homes(measured.half_hourly, 2),
        pretrained_network(2).initial_variables(key),
    )
    state = TrainState(start["params"], optimizer.init(start["params"]))
    for first in range(0, values.steps, _STEPS_PER_CORPUS):
        homes = {1: _homes(draw_homes(rng, measured, _HOMES), 60), 30: half_hourly}
        clients = jax.device_put(one_client(homes))
        steps, round_key = (
            min(_STEPS_PER_CORPUS, values.steps - first),
            jax.random.fold_in(key, first),
        )
        state, _, history = train(descent.step, state, clients, round_key, steps, steps)
        cli.say(f"step {first + steps}: loss {history[-1]['loss'] / steps:.4f}")
        write_weights(state.params, Path(values.out))


def _sampler(cells: int) -> Sampler:
    return Sampler(upsampler_settings("generative", gain=0.2), cells, cells)


def _homes(kw: np.ndarray, cells: int) -> Homes:
    std = np.ma.masked_invalid(kw).std(1).filled(1).astype(np.float32)
    return _sampler(cells).homes(kw, std + 0.05)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
