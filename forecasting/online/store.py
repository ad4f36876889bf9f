"""Online forecasters on disk. They hold each meter's last four weeks of readings."""

import dataclasses
from typing import Any

import jax

from meterax.common.store import models
from meterax.forecasting.online.forecaster import OnlineForecaster
from meterax.forecasting.online.settings import OnlineSettings
from meterax.forecasting.online.stream import Stream


def pack(forecaster: OnlineForecaster) -> models.Packed:
    names = "covariates", "seed", "timezone", "meters"
    description = {name: getattr(forecaster, name) for name in names}
    description["stream"] = dataclasses.asdict(forecaster.stream)
    arrays = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(forecaster.states)}
    return description, arrays


def unpack(description: Any, arrays: dict[str, Any]) -> OnlineForecaster:
    settings = OnlineSettings(**description["stream"]["settings"])
    stream = Stream(**description["stream"] | {"settings": settings})
    shapes = jax.eval_shape(stream.init, jax.random.key(0))
    return OnlineForecaster(
        stream,
        tuple(description["covariates"]),
        description["seed"],
        description["timezone"],
        tuple(description["meters"]),
        jax.tree.map_with_path(lambda path, _: arrays[_name(path)], shapes),
    )


def _name(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
