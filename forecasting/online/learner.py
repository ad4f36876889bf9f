"""What a stream asks of a learner."""

from typing import NamedTuple, Protocol

import jax

from meterax.common.types import PyTree
from meterax.forecasting.online.samples import Bounds, Sample, Scaled


class ErrorRecord(NamedTuple):
    """How a learner has fared: running means over its batches (equation 5.3), in kW.

    Attributes:
        batches: how many so far.
        latest: the MAE of the last one, as forecast at its origins.
        mae: the mean of those, Fekri's IMAE.
        yardstick: the same for the seven-day mean.
    """

    batches: jax.Array
    latest: jax.Array
    mae: jax.Array
    yardstick: jax.Array  # Saved models hold this name.

    def add(self, mae: jax.Array, reference: jax.Array) -> "ErrorRecord":
        count = self.batches + 1
        return ErrorRecord(
            count,
            mae,
            self.mae + (mae - self.mae) / count,
            self.yardstick + (reference - self.yardstick) / count,
        )


class Learner(Protocol):
    """Pure functions of a state whose size is fixed."""

    def init(self, key: jax.Array) -> PyTree: ...

    def predict(self, state: PyTree, sample: Scaled) -> jax.Array:
        """[candidates, horizon], estimates of `sample.target`, which it does not read."""

    def learn(
        self, key: jax.Array, state: PyTree, batch: Sample, bounds: Bounds, record: ErrorRecord
    ) -> PyTree:
        """The state after a batch, which `record` counts already."""
