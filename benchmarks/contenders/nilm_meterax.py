"""nilm_meterax.py METHOD: the training step of `meterax nilm`, with its augmentation."""

import dataclasses
import sys

import job
import meterax_training

from meterax.common import Readings
from meterax.common.parallel import one_client
from meterax.common.training.descent import Pooled
from meterax.nilm import disaggregator_settings
from meterax.nilm.labels import label
from meterax.nilm.settings import build_network
from meterax.nilm.task import DisaggregationTask
from meterax.nilm.training import build_optimizer


def main(method: str) -> None:
    sizes = job.NILM | ({"units": job.SGN_UNITS} if method.startswith("sgn") else {})
    settings, names = disaggregator_settings(method, **sizes), "abcd"[: job.NILM_APPLIANCES]
    kw = job.loads().reshape(1, -1, 1 + len(names))
    readings = Readings(kw, ("home",), "2024-01-01", "3s", ("load", *names))
    network = build_network(settings, len(names), readings.step)
    trainer = Pooled(build_optimizer(dataclasses.replace(settings, rate=1e-6)), settings.batch_size)
    meterax_training.serve(
        DisaggregationTask(network, settings), trainer, one_client(label(readings, names))
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
