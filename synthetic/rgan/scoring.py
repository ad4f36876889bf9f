"""Tests of a generator: forecasts learned from its samples, their likeness, and copying."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from meterax.common import MeteraxError, Readings
from meterax.common.data import clock
from meterax.common.data.calendar import WallClock
from meterax.common.data.splits import Split
from meterax.common.evaluation import point_scores, row_means
from meterax.synthetic.rgan import likeness
from meterax.synthetic.rgan.fitting import whole_windows, window_starts
from meterax.synthetic.rgan.generator import Generator
from meterax.synthetic.rgan.settings import GeneratorSettings
from meterax.synthetic.rgan.trivial import Trivial
from meterax.synthetic.rgan.usefulness import Probe

TESTS = ("TRTR", "TSTR", "TRTS", "TSTS")

_LOOKBACK, _MOST_LAGS, _NEAR = 24, 400, 0.05


class SampleTest:
    """It keeps each method's first samples. Distances are in deviations of a meter's load."""

    def __init__(self, readings: Readings, split: Split, settings: GeneratorSettings) -> None:
        self.readings, self.split, self.window = readings, split, settings.window
        self.training = readings.between(0, split.test_from)
        per_day = clock.steps_per_day(readings.step)
        self.real = WallClock.of(readings).load(self.training)
        self.scales = np.stack([np.nanmean(self.real, 1), np.nanstd(self.real, 1)])[..., None]
        self.probe = Probe(
            per_day, min(_LOOKBACK, self.window - 1), settings.forecaster_steps, self.scales
        )
        read = np.isfinite(readings.load[:, split.test_from :])
        self._scored = np.isin(range(len(read)), whole_windows(read, self.probe.lookback + 1)[0])
        if not self._scored.any():
            raise MeteraxError(
                f"The test span has no {self.probe.lookback + 1} readings in a row. "
                "Give an earlier --test_from."
            )
        unscored = np.array(readings.meters)[~self._scored].tolist()
        self.not_scored = dict.fromkeys(unscored, "too few readings in a row in the test span")
        self.lags = min(2 * per_day, _MOST_LAGS, self.real.shape[1] // 2)
        self.autocorrelations = {"real": likeness.autocorrelation(self.real, self.lags)}
        learned, held = window_starts(self.real, self.window)
        self._references = likeness.Cuts(self._scaled(self.real), learned)
        self.distances = {
            "held-out real": self._distances(self.real, held),
            "test span": self._distances(readings.load[:, split.test_from :]),
        }
        self.samples: dict[str, Readings] = {}
        self.baselines: dict[str, np.ndarray] = {}
        self._real_params: dict[int, Any] = {}

    def run(
        self, label: str, generator: Generator | Trivial, seed: int
    ) -> tuple[np.ndarray, pd.DataFrame, dict[str, float]]:
        """TSTR's forecasts, the scores of the four `TESTS`, and the samples' likeness."""
        learned, tested = (generator.generate(seed=(2 * seed + part) % 2**31) for part in (0, 1))
        if seed not in self._real_params:
            self._real_params[seed] = self.probe.fit(self.training, seed)
        params = self._real_params[seed], self.probe.fit(learned, seed)
        made = [self.probe.forecast(own, on) for on in (self.readings, tested) for own in params]
        for kw in made:
            kw[~self._scored] = np.nan
        for kw in made[:2]:
            kw[:, : self.split.test_from] = np.nan
        last = np.roll(self.readings.load, 1, 1)
        self.baselines = self.baselines or {"TRTR": made[0], "persistence": last + 0 * made[0]}
        actuals = [self.readings.load] * 2 + [tested.load] * 2
        scores = {name: _scores(*pair) for name, *pair in zip(TESTS, actuals, made, strict=True)}
        return made[1], pd.concat(scores, names=["test"]), self._likeness(label, learned)

    def baseline_scores(self, name: str) -> pd.DataFrame:
        return _scores(self.readings.load, self.baselines[name])

    def frames(self, kw: np.ndarray) -> Iterator[pd.DataFrame]:
        meter, time = np.nonzero(np.isfinite(kw))
        keys = {"meter": pd.Index(self.readings.meters)[meter], "time": self.readings.times[time]}
        yield pd.DataFrame(
            keys | {"kw": kw[meter, time], "actual_kw": self.readings.load[meter, time]}
        )

    def rows(self, scores: pd.DataFrame) -> pd.DataFrame:
        frame = scores.reset_index(names=["test", "meter"])
        return frame.assign(meter=pd.Index(self.readings.meters)[frame.meter])

    def _likeness(self, label: str, samples: Readings) -> dict[str, float]:
        load, distances = samples.load, self._distances(samples.load)
        correlation = likeness.autocorrelation(load, self.lags)
        held = self.distances["held-out real"]
        self.samples.setdefault(label, samples)
        self.autocorrelations.setdefault(label, correlation)
        self.distances.setdefault(label, distances)
        return {
            "level": float(row_means(load).sum() / row_means(self.real).sum()),
            "autocorrelation_error": float(
                np.abs(correlation - self.autocorrelations["real"])[1:].mean()
            ),
            **likeness.rank_tests(self._scaled(self.real), self._scaled(load), self.window + 1),
            "nearest": float(np.median(distances)),
            "near_share": float(np.mean(distances < np.quantile(held, _NEAR))),
        }

    def _scaled(self, load: np.ndarray) -> np.ndarray:
        return (load - self.scales[0]) / self.scales[1]

    def _distances(self, load: np.ndarray, starts: Any = None) -> np.ndarray:
        starts = starts or whole_windows(np.isfinite(load), self.window)
        return likeness.nearest_distances(
            likeness.Cuts(self._scaled(load), starts), self._references, self.window
        )


def _scores(actual: np.ndarray, kw: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(point_scores(actual, kw))[["mae", "rmse", "mape"]]
