"""dayahead_meterax.py METHOD: the training step of `meterax dayahead`, with its windowing."""

import sys

import job
import meterax_training

from meterax.common import Readings
from meterax.common.parallel import one_client
from meterax.common.training.descent import Pooled
from meterax.forecasting import dayahead_settings
from meterax.forecasting.dayahead.task import Fold
from meterax.forecasting.dayahead.training import build_optimizer, prepare


def main(method: str) -> None:
    load, weather = job.loads()[:2, None]
    readings = Readings(load[..., None], ("region",), "2024-01-01", "1h", covariates={"t": weather})
    settings = dayahead_settings(method, units=job.DAYAHEAD_UNITS, batch_size=job.DAYAHEAD_BATCH)
    task, spans = prepare(readings, 24, settings)
    assert len(task.inputs.features) == job.DAYAHEAD_FEATURES[method]
    held, trainer = (
        spans.held_out(None),
        Pooled(build_optimizer(settings, 10**6, 1), settings.batch_size),
    )
    fold = Fold(spans.series, spans.windows(~held), spans.checks(held), held)
    meterax_training.serve(task, trainer, one_client(fold))


if __name__ == "__main__":
    main(*sys.argv[1:])
