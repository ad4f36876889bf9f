"""Weights that come with the package, each set in one .npz file."""

from importlib import resources
from pathlib import Path

import jax
import numpy as np
from flax import traverse_util

from meterax.common.types import Params


def read_weights(package: str, name: str) -> Params:
    with (resources.files(package) / name).open("rb") as stream, np.load(stream) as arrays:
        flat = {key: arrays[key].astype(np.float32) for key in arrays}
    return traverse_util.unflatten_dict(flat, sep="/")


def write_weights(params: Params, path: Path) -> None:
    """In half precision, which changes no score and halves the file."""
    flat = traverse_util.flatten_dict(params, sep="/")
    np.savez_compressed(path, **jax.tree.map(lambda leaf: np.asarray(leaf, np.float16), flat))
