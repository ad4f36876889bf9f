"""What saved models of every kind share: nested arrays, and the settings of a Flax module."""

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from flax import traverse_util

from meterax.common.errors import MeteraxError
from meterax.common.store import folders

Module = TypeVar("Module")

# A description for JSON, and nested arrays.
Packed = tuple[Any, dict[str, Any]]


def save(
    folder: str | Path, kind: str, description: Any, arrays: dict[str, Any], overwrite: bool
) -> None:
    folder = Path(folder).expanduser()
    if folder.exists() and not (overwrite and folders.is_stored(folder)):
        raise MeteraxError(f"{folder} exists. Save elsewhere; overwrite replaces only a model.")
    folders.save(folder, kind, description, traverse_util.flatten_dict(arrays, sep="/"))


def load(folder: str | Path, kind: str) -> Packed:
    description, flat = folders.load(locate(folder), kind)
    return description, traverse_util.unflatten_dict(flat, sep="/")


def locate(folder: str | Path) -> Path:
    """The folder itself, or the model in it if it is a run folder."""
    folder = Path(folder).expanduser()
    return folder / "model" if (folder / "model").is_dir() else folder


def describe_network(known: Mapping[str, type], network: Any) -> dict[str, Any]:
    """Its name among the `known` ones, and its fields."""
    names = {kind: name for name, kind in known.items()}
    if type(network) not in names:
        raise MeteraxError(f"Only {', '.join(known)} models can be saved.")
    return {"architecture": names[type(network)], "settings": network_fields(network)}


def network_fields(network: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(network))
    return {name: getattr(network, name) for name in names if name not in ("parent", "name")}


def build_network(known: Mapping[str, Callable[..., Module]], description: Any) -> Module:
    """The inverse of `describe_network`."""
    name, settings = description["architecture"], description["settings"]
    if name not in known:
        raise MeteraxError(
            f"The saved model is a '{name}', which this meterax does not know. Upgrade meterax."
        )
    # JSON has lists where a module has tuples.
    return known[name](**{k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()})
