"""Appliance forecasters on disk."""

from typing import Any

from meterax.common.data import clock
from meterax.common.store import models
from meterax.forecasting.appliances.forecaster import ApplianceForecaster
from meterax.forecasting.appliances.seq2seq import Seq2Seq
from meterax.forecasting.appliances.task import Ranges

_NETWORKS = {"seq2seq": Seq2Seq}


def pack(forecaster: ApplianceForecaster) -> models.Packed:
    description = models.describe_network(_NETWORKS, forecaster.network) | {
        "step": clock.format_step(forecaster.step),
        "appliances": forecaster.appliances,
        "meters": forecaster.meters,
    }
    arrays = {
        "params": forecaster.params,
        "ranges": forecaster.ranges._asdict(),
        "bands": forecaster.bands,
    }
    return description, arrays


def unpack(description: Any, arrays: dict[str, Any]) -> ApplianceForecaster:
    return ApplianceForecaster(
        models.build_network(_NETWORKS, description),
        arrays["params"],
        clock.parse_step(description["step"]),
        tuple(description["appliances"]),
        tuple(description["meters"]),
        Ranges(**arrays["ranges"]),
        arrays["bands"],
    )
