"""Estimates of fine load side by side on one test span, without and with noise."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from meterax.common import MeteraxError, Readings, resample
from meterax.common.data import clock
from meterax.common.data.resampling import area_means
from meterax.common.data.splits import Split
from meterax.experiments.comparisons.forecasts import Entry
from meterax.experiments.runs.trainings import Trial
from meterax.lsr import FittedUpsampler, FusionNet
from meterax.lsr.chunks import Estimate, fine_chunks, fine_grid, join, load_frame, positions
from meterax.lsr.interpolation import INTERPOLATIONS, REFERENCE
from meterax.lsr.scoring import count_macs, count_parameters, fine_scores
from meterax.lsr.task import moments

_VALUES_AT_ONCE, _FEWEST_INTERVALS = 2**21, 8


class UpsampleComparison:
    """Starts with the interpolations.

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
        self.split = {k: readings.edges[i].isoformat() for k, i in split._asdict().items()}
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

        self.entries: dict[str, Entry] = {}
        self.fitted: dict[str, FittedUpsampler] = {}
        for name, estimate in INTERPOLATIONS.items():
            self._add(name, estimate)
        scored = self.entries[REFERENCE].households.rmse[0.0].notna()
        if not scored.any():
            raise MeteraxError("The test span has no whole coarse interval. Choose other dates.")
        self.not_scored = dict.fromkeys(scored.index[~scored], "no whole interval to test on")

    @property
    def labels(self) -> list[str]:
        return [*self.fitted, *INTERPOLATIONS]

    def add_trained(self, training: Trial) -> None:
        """As a new method, or as another seed of one."""
        fitted = training.fitted
        self.fitted.setdefault(training.label, fitted)
        entry = self._add(training.label, fitted.upsampler.estimate)
        entry.facts.append(training.facts())
        entry.histories.append(fitted.history)

    def estimate(self, estimate: Estimate, noise: float = 0.0) -> np.ndarray:
        """[meters, time] beside `actual`. Every method meets the same draws of noise."""
        draws = np.random.default_rng(0).standard_normal(self.given.kw.shape, np.float32)
        kw = self.given.kw + noise * self.std[:, None, None] * draws
        given, step = dataclasses.replace(self.given, kw=kw), self.actual.step
        chunks = fine_chunks(estimate, given, step, self.keep_energy and not noise)
        return join(chunks, given, step).load

    def metrics(self) -> dict[str, Any]:
        """The part of metrics.json about the split and the methods."""
        methods = {}
        for label in self.labels:
            entry = self.entries[label]
            method = _summary(entry.households)
            if entry.facts:
                seeds = zip(entry.facts, entry.scores, strict=True)
                method["seeds"] = [facts | _summary(scores) for facts, scores in seeds]
                method["size"] = self._size(self.fitted[label])
            methods[label] = method
        steps = self.coarse.step, self.to_step, self.given.step, self.actual.step
        names = "from_step", "to_step", "scored_from_step", "scored_to_step"
        return {
            **dict(zip(names, map(clock.format_step, steps), strict=True)),
            "split": self.split,
            "methods": methods,
            "not_scored": self.not_scored,
        }

    def predictions(self) -> Iterator[pd.DataFrame]:
        for label in self.labels:
            estimate = self.entries[label].forecasts
            for chunk in fine_chunks(estimate, self.coarse, self.to_step, self.keep_energy):
                frame = load_frame(chunk)
                frame.insert(0, "method", label)
                yield frame

    def households(self) -> pd.DataFrame:
        scores = {label: self.entries[label].households for label in self.labels}
        return pd.concat(scores, names=["method"]).dropna(subset="rmse").reset_index()

    def _add(self, label: str, estimate: Estimate) -> Entry:
        entry, scores = self.entries.setdefault(label, Entry(estimate)), {}
        per_day = max(2, round(clock.DAY / self.actual.step))
        parts = min(len(self.std), 1 + self.actual.kw.size // _VALUES_AT_ONCE)
        for noise in self.levels:
            arrays = self.actual.load, self.estimate(estimate, noise), self.std
            pieces = zip(*(np.array_split(x, parts) for x in arrays), strict=True)
            found = [pd.DataFrame(fine_scores(a, b, per_day, std)) for a, b, std in pieces]
            scores[noise] = pd.concat(found).set_axis(self.actual.meters)
        table = pd.concat(scores, names=["noise", "meter"])
        reference = table.rmse if label == REFERENCE else self.entries[REFERENCE].households.rmse
        table.insert(0, "rmse_ratio", table.rmse / reference.where(reference > 1e-6))
        entry.scores.append(table)
        return entry

    def _size(self, fitted: FittedUpsampler) -> dict[str, int]:
        network, variables = fitted.upsampler.network, fitted.upsampler.variables
        day = max(1, round(clock.DAY / self.coarse.step))
        factor = -(-self.coarse.step // self.to_step)
        learned = -(-day // factor) if isinstance(network, FusionNet) else day
        return {
            "parameters": count_parameters(variables),
            "macs_training": count_macs(network, variables, learned, factor, training=True),
            "macs_testing": count_macs(network, variables, day, factor),
        }


def _summary(table: pd.DataFrame) -> dict[str, Any]:
    """Medians over households."""
    found = table.groupby("noise").median().to_dict("index")
    return {"scores": found.pop(0.0), "with_noise": {f"{k:g}": v for k, v in found.items()}}
