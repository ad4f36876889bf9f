"""Forecasters on disk."""

from pathlib import Path

from meterax.common.errors import MeteraxError
from meterax.common.store import models
from meterax.forecasting.base import ForecastModel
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
ARCHITECTURES: dict[str, type[ForecastModel]] = {
    "profile": ProfileNet,
    "fcn": FCN,
    "cnn": CNN,
    "lstm": CalendarLSTM,
}
_STORED = ARCHITECTURES | {"stacked_lstm": StackedLSTM, "pooled_lstm": PooledLSTM}

_KIND = "forecaster"


def save_forecaster(forecaster: Forecaster, folder: str | Path, overwrite: bool = False) -> None:
    """Writes a folder, whole or not at all. With `overwrite`, it may replace a saved model."""
    model = forecaster.model
    names = {architecture: name for name, architecture in _STORED.items()}
    if type(model) not in names:
        raise MeteraxError(f"Only {', '.join(_STORED)} models can be saved.")
    description = {
        "architecture": names[type(model)],
        "settings": models.module_settings(model),
        "ridge": forecaster.ridge,
        "members": forecaster.members,
        "meters": forecaster.meters,
        "timezone": forecaster.timezone,
        "transfer": forecaster.transfer and forecaster.transfer._asdict(),
        "known": forecaster.known,
    }
    parts = {"clusters": forecaster.clusters, "scales": forecaster.scales}
    arrays = {name: part._asdict() for name, part in parts.items() if part is not None}
    models.save(folder, _KIND, description, arrays | {"params": forecaster.params}, overwrite)


def load_forecaster(folder: str | Path) -> Forecaster:
    """Reads a saved forecaster, or the one in a run folder."""
    description, arrays = models.load(folder, _KIND)
    if description["architecture"] not in _STORED:
        raise MeteraxError(
            f"{folder} holds a '{description['architecture']}' model, which this meterax does not "
            "know. Upgrade meterax."
        )
    return Forecaster(
        models.build_module(_STORED[description["architecture"]], description["settings"]),
        arrays["params"],
        description["ridge"],
        Clusters(**arrays["clusters"]) if "clusters" in arrays else None,
        description["members"],
        tuple(description["meters"]) if description["meters"] else None,
        Scale(**arrays["scales"]) if "scales" in arrays else None,
        description["timezone"],
        Transfer(**description["transfer"]) if description.get("transfer") else None,
        tuple(description.get("known", ())),
    )
