"""Disaggregators side by side on the test homes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from meterax.common import MeteraxError, Readings
from meterax.common.errors import name_some
from meterax.experiments.comparisons.forecasts import Entry
from meterax.experiments.runs.trainings import Trial
from meterax.nilm import Disaggregator
from meterax.nilm.disaggregator import Chunk
from meterax.nilm.scoring import appliance_scores

BASELINE = "always_off"


class NilmComparison:
    """All methods are scored with the on-thresholds of the first, which its training homes set.

    An entry's `forecasts` are chunks, and its scores have a row for each home and appliance.
    """

    def __init__(self, training: Readings, test: Readings, appliances: Sequence[str]) -> None:
        self.train_meters, self.test, self.appliances = training.meters, test, tuple(appliances)
        self.columns = [test.channels.index(name) for name in appliances]
        self.scored = (np.isfinite(test.kw[..., self.columns]) & np.isfinite(test.kw[..., :1])).any(
            1
        )
        if not self.scored.any():
            raise MeteraxError(
                f"There is nothing to score: {name_some(test.meters)} has no readings of "
                f"{name_some(appliances)} beside the mains. Give other --test_meters."
            )
        self.entries: dict[str, Entry] = {}
        self.first: Disaggregator

    def add_trained(self, training: Trial) -> None:
        model = training.fitted.disaggregator
        chunks = list(model.chunks(self.test))
        if training.first:
            self.first = model
            self._add(
                BASELINE,
                [c._replace(kw=np.zeros_like(c.kw), on=np.zeros_like(c.on)) for c in chunks],
            )
        entry = self._add(training.label, chunks)
        entry.facts.append(training.facts())
        entry.histories.append(training.fitted.history)

    def joined(self, chunks: Sequence[Chunk], meter: int) -> Chunk:
        own = [chunk[1:] for chunk in chunks if chunk.meter == meter]
        return Chunk(meter, *map(np.concatenate, zip(*own, strict=True)))

    def by_appliance(self, label: str) -> pd.DataFrame:
        """Means over homes and seeds, and last the mean over the appliances."""
        means = pd.concat(self.entries[label].scores).groupby("channel", sort=False).mean()
        return pd.concat([means, means.mean().to_frame("mean").T])

    def metrics(self) -> dict[str, Any]:
        methods = {
            label: {"scores": self.by_appliance(label).to_dict("index"), "seeds": entry.facts}
            for label, entry in self.entries.items()
        }
        first, last = np.flatnonzero(np.isfinite(self.test.load).any(0))[[0, -1]]
        edges = (edge.isoformat() for edge in self.test.edges[[first, last + 1]])
        return {
            "train_meters": self.train_meters,
            "test_meters": self.test.meters,
            "split": dict(zip(("test_from", "test_until"), edges, strict=True)),
            "on_watts": dict(
                zip(self.appliances, (1e3 * self.first.levels.on).tolist(), strict=True)
            ),
            "methods": methods,
        }

    def predictions(self) -> Iterator[pd.DataFrame]:
        for label, entry in self.entries.items():
            for chunk in entry.forecasts:
                frame = self.first.frame(self.test, chunk)
                frame.insert(0, "method", label)
                yield frame

    def households(self) -> Iterator[pd.DataFrame]:
        for label, entry in self.entries.items():
            yield pd.concat({label: entry.households}, names=["method"]).reset_index()

    def _add(self, label: str, chunks: list[Chunk]) -> Entry:
        rows = {}
        for meter in np.flatnonzero(self.scored.any(1)).tolist():
            _, index, kw, on = self.joined(chunks, meter)
            for own in np.flatnonzero(self.scored[meter]):
                actual, threshold = (
                    self.test.kw[meter, index, self.columns[own]],
                    self.first.levels.on[own],
                )
                key = self.test.meters[meter], self.appliances[own]
                rows[key] = appliance_scores(actual, kw[:, own], on[:, own], threshold)
        entry = self.entries.setdefault(label, Entry(chunks))
        entry.scores.append(pd.DataFrame(rows).T.rename_axis(["meter", "channel"]))
        return entry
