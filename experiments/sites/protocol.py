"""What the server and the sites say to each other, and which flags belong to whom."""

import copy
import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import flags

from meterax.common.types import Params
from meterax.experiments import federated
from meterax.federated.algorithms.sites import SITES
from meterax.forecasting.networks.base import ForecastNetwork
from meterax.forecasting.settings import ForecasterSettings

# These choose the homes and days that are learned. A private site takes them from no server.
SPLIT_FLAGS = ("train_from", "test_from", "test_until", "validation_days", "holdout", "seed")
# The server passes these on to the sites, beside the settings.
SHARED_FLAGS = (*SPLIT_FLAGS, "step", "horizon", "test", "quantiles", "total", "preset")
SERVER_FLAGS = (
    *SHARED_FLAGS,
    *(field.name for field in dataclasses.fields(ForecasterSettings)),
    *("method", "names", "timeout", "secagg", "secret_seed"),
    *("plugin", "out", "resume", "overwrite"),
)

# An error's own text may name meters, so it stays in the site's log, and one of these is sent.
REFUSALS = {
    "failed": "could not do its part; its own log says why",
    "misfit": "has another step or horizon than the others",
    "diverged": "has no finite update",
    "open": "takes part only with a smaller --epsilon or --delta",
    "other": "has spent privacy on a training with other terms",
    "spent": "has spent all of its privacy budget",
}


class Letter(NamedTuple):
    """A message in either direction.

    Attributes:
        facts: what JSON can hold. The server's `task` is `describe`, `train` or `report`.
        weights: [rows, parameters]. A site sends at most its change. It is sent the model to train
            or to report on; then any to validate; then any trained start to compare that with.
    """

    facts: dict[str, Any]
    weights: np.ndarray = np.zeros((0, 0), np.float32)


def new_flags() -> flags.FlagValues:
    """Those of `meterax federated`, and the server's."""
    values = copy.deepcopy(federated.FLAGS)
    values.set_default("method", SITES)
    values.set_default("out", "runs/sites")
    flags.DEFINE_list("names", None, "The sites, as their nodes were registered.", values)
    flags.DEFINE_float("timeout", 600, "Seconds to wait for a site's answer.", 1, None, values)
    flags.DEFINE_bool("secagg", False, "Mask the sites' changes with Flower's SecAgg+.", values)
    return values


def flatten(params: Params) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)], dtype=np.float32)


def unflatten(network: ForecastNetwork, rows: np.ndarray) -> Params:
    """The parameters of each of the rows, along a first axis."""
    leaves, tree = jax.tree.flatten(jax.eval_shape(network.initial_params, jax.random.key(0)))
    rows = rows.astype(np.float32)  # Noise has the weights' type, so no sender may choose that.
    parts = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    shaped = (part.reshape(-1, *leaf.shape) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(tree, shaped)
