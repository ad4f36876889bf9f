"""dayahead_meterax.py METHOD: the training step of `meterax dayahead`, with its windowing."""

import sys

import jax
import job
import meterax_training

from meterax.common import Readings
from meterax.common.training import supervised
from meterax.forecasting import dayahead_settings
from meterax.forecasting.dayahead.fitting import Data, build_optimizer, prepare, training_step


def main(method: str) -> None:
    load, weather = job.loads()[:2, None]
    readings = Readings(load[..., None], ("region",), "2024-01-01", "1h", covariates={"t": weather})
    settings = dayahead_settings(method, units=job.DAYAHEAD_UNITS, batch_size=job.DAYAHEAD_BATCH)
    task, spans = prepare(readings, 24, settings)
    assert len(task.inputs.features) == job.DAYAHEAD_FEATURES[method]
    held, key, optimizer = (
        spans.held_out(None),
        jax.random.key(0),
        build_optimizer(settings, 10**6, 1),
    )
    data = Data(spans.series, spans.windows(~held), spans.checks(held), held)
    params = task.initial_params(key)
    state = supervised.State(params, optimizer.init(params))
    meterax_training.serve(training_step(task, optimizer), state, data, settings.batch_size)


if __name__ == "__main__":
    main(*sys.argv[1:])
