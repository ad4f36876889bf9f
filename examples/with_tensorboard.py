"""Follows a training live. It needs tensorboardX; watch it with `tensorboard --logdir runs`."""

from tensorboardX import SummaryWriter

from meterax import forecasting
from meterax.common.training import Monitor
from meterax.synthetic import Simulation, simulate

readings = simulate(Simulation(households=6, days=28, step="1h"))
settings = forecasting.forecaster_settings("fedavg", units=16, rounds=60, validate_every=10)

with SummaryWriter("runs/tensorboard") as writer:

    def log(record: dict[str, float]) -> None:
        writer.add_scalar("loss/training", record["loss"] / record["updates"], record["step"])
        if "validation" in record:
            writer.add_scalar("loss/validation", record["validation"], record["step"])
        writer.flush()

    fitted = forecasting.fit_forecaster(readings, 1, "fedavg", settings, monitor=Monitor(log=log))
