"""Second-order meta-training of `meterax coldstart`, with its drawing of episodes."""

import job
import meterax_training

from meterax.forecasting.task import ForecastTask
from meterax.meta import coldstart_settings
from meterax.meta.coldstart.task import ColdStartTask
from meterax.meta.coldstart.training import coldstart_network, meta_trainer

STEPS = 50


def main() -> None:
    settings = coldstart_settings(preset="paper", **job.MAML, summed=False, gradient_clip=0.0)
    forecasting = ForecastTask(coldstart_network(settings, 24, 1), 0, settings.batch_size)
    trainer = meta_trainer("tmaml", settings, job.CLIENTS)
    clients = forecasting.homes(job.loads(), job.HOURS)
    meterax_training.serve(ColdStartTask(forecasting, settings, 1), trainer, clients, STEPS)


if __name__ == "__main__":
    main()
