"""Scores of fine load against the readings (He, 4.6.2 and 5.3.2), and the size of a network."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings, area_means, resample
from meterax.common.data.splits import Split
from meterax.common.errors import MeteraxError
from meterax.common.evaluation import row_means
from meterax.common.types import Params
from meterax.lsr.cells import Cells
from meterax.lsr.chunks import (
    Ensemble,
    Estimate,
    fine_chunks,
    fine_grid,
    join,
    load_frame,
    positions,
)
from meterax.lsr.interpolation import INTERPOLATIONS, REFERENCE
from meterax.lsr.networks.base import UpsamplingNetwork
from meterax.lsr.networks.cascade import MEAN_DRAWS, CascadeNet
from meterax.lsr.networks.fusion import FusionNet
from meterax.lsr.peaks import PEAK_SCORES, coverage, crps, peak_scores
from meterax.lsr.task import moments
from meterax.lsr.upsampler import Upsampler

OF_SAMPLES = "samples_"

_SAMPLE_SCORES = (*PEAK_SCORES, "coverage_80", "crps_ratio")
_SUDDEN = 0.5

_VALUES_AT_ONCE, _FEWEST_INTERVALS = 2**21, 8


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


def count_parameters(variables: Params) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(variables["params"]))


def count_macs(
    network: UpsamplingNetwork, variables: Params, length: int, factor: int, training: bool = False
) -> int:
    """Multiply-accumulates in the matrix products of one forward pass over `length` readings.

    In `training` a window has one embedding; in use, each reading has its own.
    """

    if isinstance(network, CascadeNet):  # Each of its layers runs once for a split.
        weights = sum(x.size for x in jax.tree.leaves(variables) if x.ndim > 1)
        return weights * length * (factor - 1) * (1 if training else MEAN_DRAWS)

    def forward(variables: Params) -> Any:
        coarse = jnp.zeros((1, length))
        if training and isinstance(network, FusionNet) and network.embedding:
            embeddings = network.apply(variables, coarse, method="embed")
            return network.apply(variables, coarse, embeddings, method="generate")
        return network.apply(variables, coarse, Cells.even(factor))

    products = (e for e in jax.make_jaxpr(forward)(variables).eqns if "dot" in e.primitive.name)
    return sum(_macs(*product.invars, *product.outvars) for product in products)


def _macs(rows: Any, kernel: Any, output: Any) -> int:
    return output.aval.size * kernel.aval.shape[0]


class UpsamplingTest:
    """Scores have a row for each level of noise and meter.

    Estimates are scored at `to_step`, or at the readings' step if that is longer. Readings that are
    no finer than `from_step` leave nothing to check against, so the methods are then scored one
    level up: from coarser readings to those. Under noise no method keeps the energy, since the
    reading itself is wrong.
    """

    def __init__(
        self,
        readings: Readings,
        split: Split,
        from_step: pd.Timedelta,
        to_step: pd.Timedelta,
        noise: Sequence[float],
        keep_energy: bool,
    ) -> None:
        self.split = split.stamps(readings)
        self.to_step, self.keep_energy, self.levels = to_step, keep_energy, [0.0, *noise]
        test = readings.between(split.test_from, split.test_until)
        self.coarse = resample(test, from_step)
        std = moments(resample(readings.between(0, split.validation_from), from_step))[1]
        self.std = np.where(std > 0, std, moments(self.coarse)[1])  # For meters that join later.
        self.given, step = self.coarse, max(to_step, readings.step)
        if step >= from_step:
            factor = min(from_step / to_step, max(2, self.coarse.length // _FEWEST_INTERVALS))
            self.given = resample(self.coarse, from_step * factor)
        start, count = fine_grid(self.given, step)
        edges = positions(test.edges, start, step)
        actual = area_means(test.load, edges, np.arange(count + 1.0))
        self.actual = Readings(actual[..., None], readings.meters, start, step)

        self._per_day = max(2, round(clock.DAY / step))
        self._reference = self._scores(INTERPOLATIONS[REFERENCE])[["rmse", "mae"]]
        if not (scored := self._reference.rmse[0.0].notna()).any():
            raise MeteraxError("The test span has no whole coarse interval. Choose other dates.")
        self.not_scored = dict.fromkeys(scored.index[~scored], "no whole interval to test on")

    @property
    def steps(self) -> dict[str, str]:
        steps = self.coarse.step, self.to_step, self.given.step, self.actual.step
        names = "from_step", "to_step", "scored_from_step", "scored_to_step"
        return dict(zip(names, map(clock.format_step, steps), strict=True))

    def estimate(self, estimate: Estimate | Ensemble, noise: float = 0.0) -> np.ndarray:
        """[meters, time] beside `actual`. Every method meets the same draws of noise."""
        draws = np.random.default_rng(0).standard_normal(self.given.kw.shape, np.float32)
        kw = self.given.kw + noise * self.std[:, None, None] * draws
        given, step = dataclasses.replace(self.given, kw=kw), self.actual.step
        chunks = fine_chunks(estimate, given, step, self.keep_energy and not noise)
        return join(chunks, given, step).load

    def score(self, estimate: Estimate | Ensemble, samples: Ensemble | None = None) -> pd.DataFrame:
        """The scores of a method's `samples` are further columns, of the rows without noise."""
        table, reference = self._scores(estimate), self._reference.where(self._reference > 1e-6)
        table.insert(0, "rmse_ratio", table.rmse / reference.rmse)
        table["crps_ratio"] = table.mae / reference.mae
        if samples is None:
            return table
        drawn = pd.concat({0.0: self._sample_scores(samples)}, names=table.index.names)
        drawn["crps_ratio"] = drawn.pop("crps") / reference.mae
        return table.join(drawn.add_prefix(OF_SAMPLES))

    def samples(self, ensemble: Ensemble, meters: Sequence[str]) -> np.ndarray:
        """[meters, time, draws] beside `actual`."""
        given, step = self.given.select(meters), self.actual.step
        return join(fine_chunks(ensemble, given, step, True), given, step, ensemble.draws).kw

    def rows(self, scores: pd.DataFrame) -> pd.DataFrame:
        drawn = [OF_SAMPLES + name for name in _SAMPLE_SCORES]
        columns = list(dict.fromkeys([*scores, *drawn]))
        return scores.reindex(columns=columns).dropna(subset="rmse").reset_index()

    def frames(self, estimate: Estimate | Ensemble) -> Iterator[pd.DataFrame]:
        """`actual_kw` is empty if the data is not as fine as the estimates."""
        actual, rows = self.actual, pd.Index(self.actual.meters)
        for chunk in fine_chunks(estimate, self.coarse, self.to_step, self.keep_energy):
            frame = load_frame(chunk)
            at = actual.times.get_indexer(frame.time)
            known = (at >= 0) & (actual.step == self.to_step)
            yield frame.assign(
                actual_kw=np.where(known, actual.load[rows.get_indexer(frame.meter), at], np.nan)
            )

    def cost(self, upsampler: Upsampler) -> dict[str, int]:
        network, variables = upsampler.network, upsampler.variables
        day = max(1, round(clock.DAY / self.coarse.step))
        factor = -(-self.coarse.step // self.to_step)
        learned = -(-day // factor) if isinstance(network, FusionNet) else day
        return {
            "parameters": count_parameters(variables),
            "macs_training": count_macs(network, variables, learned, factor, training=True),
            "macs_testing": count_macs(network, variables, day, factor),
        }

    def _scores(self, estimate: Estimate | Ensemble) -> pd.DataFrame:
        per_day, scores = self._per_day, {}
        parts = min(len(self.std), 1 + self.actual.kw.size // _VALUES_AT_ONCE)
        for noise in self.levels:
            arrays = self.actual.load, self.estimate(estimate, noise), self.std
            pieces = zip(*(np.array_split(x, parts) for x in arrays), strict=True)
            found = [
                pd.DataFrame(
                    fine_scores(a, b, per_day, std) | peak_scores(a, b[..., None], per_day)
                )
                for a, b, std in pieces
            ]
            scores[noise] = pd.concat(found).set_axis(self.actual.meters)
        return pd.concat(scores, names=["noise", "meter"])

    def _sample_scores(self, ensemble: Ensemble) -> pd.DataFrame:
        found, meters = [], self.actual.meters
        at_once = max(1, _VALUES_AT_ONCE // (self.actual.length * ensemble.draws))
        for first in range(0, len(meters), at_once):
            some = slice(first, first + at_once)
            actual, made = self.actual.load[some], self.samples(ensemble, meters[some])
            spread = {"crps": crps(actual, made), "coverage_80": coverage(actual, made)}
            found.append(pd.DataFrame(peak_scores(actual, made, self._per_day) | spread))
        return pd.concat(found).set_axis(meters)
