"""Scores of fine load against the readings (He, 4.6.2 and 5.3.2), and the size of a network."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.evaluation.metrics import row_means
from meterax.lsr.cells import Cells
from meterax.lsr.networks.base import UpsamplingNetwork
from meterax.lsr.networks.fusion import FusionNet

_SUDDEN = 0.5


def fine_scores(
    actual: np.ndarray, made: np.ndarray, per_day: int, std: np.ndarray
) -> dict[str, np.ndarray]:
    """A score for each meter, of arrays [meters, time] in kW. A NaN in either is not scored.

    FCE is the mean size of the error's discrete Fourier transform: eq. 4.30 divided by the length,
    which is the scale of the published figures. CPE (Song, Li and Lu 2022) is the difference in
    the number of critical points, in percent of all points. As in 5.3.2 they are found from the
    first difference; here it must exceed half of the meter's `std`. Both are means over the runs
    of `per_day` values that have no gap.
    """
    error = made.astype(float) - actual
    days = error.shape[1] // per_day
    by_day = [x[:, : days * per_day].reshape(len(x), days, per_day) for x in (actual, made, error)]
    spectrum = np.abs(np.fft.fft(by_day[2])).mean(2)
    real, found = ((np.abs(np.diff(x)) > _SUDDEN * std[:, None, None]).sum(2) for x in by_day[:2])
    missed = np.where(np.isnan(spectrum), np.nan, np.abs(found - real))
    return {
        "rmse": np.sqrt(row_means(error**2)),
        "mae": row_means(np.abs(error)),
        "fce": row_means(spectrum),
        "cpe": 100 * row_means(missed) / per_day,
    }


def count_parameters(variables: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(variables["params"]))


def count_macs(
    network: UpsamplingNetwork, variables: Any, length: int, factor: int, training: bool = False
) -> int:
    """Multiply-accumulates in the matrix products of one forward pass over `length` readings.

    In `training` a window has one embedding; in use, each reading has its own.
    """

    def forward(variables: Any) -> Any:
        coarse = jnp.zeros((1, length))
        if training and isinstance(network, FusionNet) and network.embedding:
            embeddings = network.apply(variables, coarse, method="embed")
            return network.apply(variables, coarse, embeddings, method="generate")
        return network.apply(variables, coarse, Cells.even(factor))

    products = (e for e in jax.make_jaxpr(forward)(variables).eqns if "dot" in e.primitive.name)
    return sum(_macs(*product.invars, *product.outvars) for product in products)


def _macs(rows: Any, kernel: Any, output: Any) -> int:
    return output.aval.size * kernel.aval.shape[0]
