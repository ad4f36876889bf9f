"""nilm_meterax.py METHOD: the training step of `meterax nilm`, with its augmentation."""

import dataclasses
import sys

import jax
import job
import meterax_training
import numpy as np

from meterax.common import Readings
from meterax.common.training import supervised
from meterax.nilm import disaggregator_settings
from meterax.nilm.fitting import build_optimizer, training_step
from meterax.nilm.labels import label
from meterax.nilm.settings import build_network


def main(method: str) -> None:
    sizes = job.NILM | ({"units": job.SGN_UNITS} if method.startswith("sgn") else {})
    settings, names = disaggregator_settings(method, **sizes), "abcd"[: job.NILM_APPLIANCES]
    kw = job.loads().reshape(1, -1, 1 + len(names))
    readings = Readings(kw, ("home",), "2024-01-01", "3s", ("load", *names))
    network = build_network(settings, len(names), readings.step)
    params = jax.jit(network.init)(jax.random.key(0), np.zeros(network.length))["params"]
    optimizer = build_optimizer(dataclasses.replace(settings, rate=1e-6))
    state = supervised.State(params, optimizer.init(params))
    step = training_step(network, settings, optimizer)
    meterax_training.serve(step, state, label(readings, names), settings.batch_size)


if __name__ == "__main__":
    main(*sys.argv[1:])
