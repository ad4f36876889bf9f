"""The networks of a `Forecaster` by name, and its stored form."""

from typing import Any

from meterax.common.store import models
from meterax.forecasting.base import ForecastNetwork
from meterax.forecasting.clusters import Clusters
from meterax.forecasting.cnn import CNN
from meterax.forecasting.fcn import FCN
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.lstm import CalendarLSTM
from meterax.forecasting.pools.pooled_lstm import PooledLSTM
from meterax.forecasting.pools.stacked_lstm import StackedLSTM
from meterax.forecasting.profile_net import ProfileNet
from meterax.forecasting.scales import Scale
from meterax.forecasting.transfer import Transfer

# These names are stored in saved models.
ARCHITECTURES: dict[str, type[ForecastNetwork]] = {
    "profile": ProfileNet,
    "fcn": FCN,
    "cnn": CNN,
    "lstm": CalendarLSTM,
}
_STORED = ARCHITECTURES | {"stacked_lstm": StackedLSTM, "pooled_lstm": PooledLSTM}


def pack(forecaster: Forecaster) -> models.Packed:
    description = models.describe_network(_STORED, forecaster.network) | {
        "ridge": forecaster.ridge,
        "members": forecaster.members,
        "meters": forecaster.meters,
        "timezone": forecaster.timezone,
        "transfer": forecaster.transfer and forecaster.transfer._asdict(),
        "known": forecaster.known,
    }
    parts = {"clusters": forecaster.clusters, "scales": forecaster.scales}
    arrays = {name: part._asdict() for name, part in parts.items() if part is not None}
    return description, arrays | {"params": forecaster.params}


def unpack(description: Any, arrays: dict[str, Any]) -> Forecaster:
    return Forecaster(
        models.build_network(_STORED, description),
        arrays["params"],
        description["ridge"],
        Clusters(**arrays["clusters"]) if "clusters" in arrays else None,
        description["members"],
        tuple(description["meters"]) if description["meters"] else None,
        Scale(**arrays["scales"]) if "scales" in arrays else None,
        description["timezone"],
        Transfer(**description["transfer"]) if description["transfer"] else None,
        tuple(description["known"]),
    )
