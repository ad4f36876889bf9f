"""Scores disaggregation by MAE, SAE and F1 (Xiong, equations 5.16 and 5.17)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import chex
import numpy as np
import pandas as pd

from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError, name_some
from meterax.nilm.disaggregator import Chunk, Disaggregator

# Xiong's M.
SAE_READINGS = 1200


def appliance_scores(
    actual: np.ndarray, kw: np.ndarray, on: np.ndarray, threshold: float, block: int = SAE_READINGS
) -> dict[str, float]:
    """Scores one appliance's series [time], with MAE and SAE in watts, leaving out any NaN.

    SAE is the error of the mean over blocks of readings; a series shorter than a block is one.
    F1 is NaN for an appliance that neither runs nor is said to.
    """
    chex.assert_equal_shape([actual, kw, on])
    known = np.isfinite(actual) & np.isfinite(kw)
    if not known.any():
        return dict.fromkeys(("mae_w", "sae_w", "f1"), float("nan"))
    errors = 1e3 * (kw[known].astype(float) - actual[known])
    block, running, on = min(block, len(errors)), actual[known] > threshold, on[known]
    blocks = errors[: len(errors) // block * block].reshape(-1, block)
    positives = running.sum() + on.sum()
    return {
        "mae_w": float(np.abs(errors).mean()),
        "sae_w": float(np.abs(blocks.mean(1)).mean()),
        "f1": float(2 * (running & on).sum() / positives) if positives else float("nan"),
    }


class Estimated(NamedTuple):
    """Holds a model's estimates for the test homes."""

    model: Disaggregator
    chunks: list[Chunk]

    def of_meter(self, meter: int) -> Chunk:
        own = [chunk[1:] for chunk in self.chunks if chunk.meter == meter]
        return Chunk(meter, *map(np.concatenate, zip(*own, strict=True)))

    def always_off(self) -> "Estimated":
        off = [c._replace(kw=np.zeros_like(c.kw), on=np.zeros_like(c.on)) for c in self.chunks]
        return Estimated(self.model, off)


class DisaggregationTest:
    """Scores estimates on labelled test homes, with a row for each home and appliance."""

    def __init__(self, readings: Readings, appliances: Sequence[str]) -> None:
        self.readings, self.appliances = readings, tuple(appliances)
        self.columns = [readings.channels.index(name) for name in appliances]
        self.scored = (
            np.isfinite(readings.kw[..., self.columns]) & np.isfinite(readings.kw[..., :1])
        ).any(1)
        if not self.scored.any():
            raise MeteraxError(
                f"There is nothing to score: {name_some(readings.meters)} has no readings of "
                f"{name_some(appliances)} beside the mains. Give other --test_meters."
            )
        unscored = np.array(readings.meters)[~self.scored.any(1)].tolist()
        self.not_scored = dict.fromkeys(unscored, "no appliance readings")

    def score(self, made: Estimated, thresholds: np.ndarray) -> pd.DataFrame:
        """An appliance really is on above its threshold, in kW."""
        rows = {}
        for meter in np.flatnonzero(self.scored.any(1)).tolist():
            _, index, kw, on = made.of_meter(meter)
            for own in np.flatnonzero(self.scored[meter]):
                actual = self.readings.kw[meter, index, self.columns[own]]
                key = self.readings.meters[meter], self.appliances[own]
                rows[key] = appliance_scores(actual, kw[:, own], on[:, own], thresholds[own])
        return pd.DataFrame(rows).T.rename_axis(["meter", "channel"])

    def rows(self, scores: pd.DataFrame) -> pd.DataFrame:
        return scores.reset_index()

    def frames(self, made: Estimated) -> Iterator[pd.DataFrame]:
        for chunk in made.chunks:
            actual = self.readings.kw[chunk.meter, chunk.at][:, self.columns]
            yield made.model.frame(self.readings, chunk).assign(actual_kw=actual.ravel())
