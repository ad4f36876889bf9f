"""Homes at one minute for the packaged upsampler: measured ones, simulated ones, and blends.

The measured sets are under CC BY, and each ends before the spans that the docs validate or test on.
docs/model-card.md credits them.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.experiments.pretraining.sources import SOURCES, read_source, source_file
from meterax.synthetic.equipment import switching_homes
from meterax.synthetic.households import wander

DAYS = 3

_MINUTES = DAYS * 1440
_BRITISH, _LEARNED_SHARE = "appliances/uk_homes.parquet", 0.6


class Measured(NamedTuple):
    """kW with NaN in gaps: `mains` and `appliances` by the minute, and [homes, half hours]."""

    mains: list[np.ndarray]
    appliances: list[np.ndarray]
    half_hourly: np.ndarray


def read_measured(folder: Path) -> Measured:
    french, australian = (
        read_source(folder, SOURCES[name], per_day)
        for name, per_day in (("sceaux", 1440), ("sgsc", 48))
    )
    assert french and australian
    mains, appliances = [french.load.ravel()], []
    for _, rows in pd.read_parquet(source_file(folder, _BRITISH)).groupby("meter", observed=True):
        kw = rows.drop(columns="meter").set_index("time").asfreq("1min").astype(np.float32) / 1000
        kw = kw.iloc[: int(_LEARNED_SHARE * len(kw))]
        mains.append(kw.pop("mains_w").to_numpy())
        appliances += [kw[name].fillna(0).to_numpy() for name in kw]
    return Measured(mains, appliances, australian.load.reshape(len(australian.load), -1))


def draw_homes(rng: np.random.Generator, measured: Measured, count: int) -> np.ndarray:
    """kW [count, minutes]. With few measured homes, variety must come from blending."""

    def some(share: float) -> np.ndarray:
        return rng.random((count, 1)) < share

    simulated, real = switching_homes(rng, count, DAYS), _stretches(rng, measured.mains, count)
    simulated += some(0.4) * _stretches(rng, measured.appliances, count)
    kw = np.where(some(0.45), real + some(0.35) * simulated, simulated)

    sums, whole = np.flatnonzero(some(0.05)), np.nan_to_num(kw)
    for row, size in zip(sums, np.geomspace(2, 300, len(sums)).astype(int), strict=True):
        kw[row] = whole[rng.choice(count, size)].sum(0)
    solar = np.flatnonzero(some(0.07))
    net = kw[solar] - _generation(rng, len(solar))
    # A meter may record the net load, or only what is imported.
    kw[solar] = np.where(some(0.5)[solar], net, np.maximum(net, 0))
    return kw


def _stretches(rng: np.random.Generator, series: list[np.ndarray], count: int) -> np.ndarray:
    """At another size and speed. Minutes are dropped or repeated, so a switch stays sharp."""
    lengths = np.array([len(one) for one in series])
    chosen = rng.choice(len(series), count, p=lengths**0.3 / np.sum(lengths**0.3))
    speed = np.exp(rng.uniform(-0.4, 0.4, count) * (rng.random(count) < 0.5))
    first = (np.cumsum(lengths) - lengths)[chosen]
    first += rng.integers(lengths[chosen] - 2 * _MINUTES)
    index = first[:, None] + (speed[:, None] * np.arange(_MINUTES)).astype(int)
    return np.concatenate(series)[index] * rng.lognormal(0, 0.35, (count, 1)).astype(np.float32)


def _generation(rng: np.random.Generator, count: int) -> np.ndarray:
    """Solar power under passing clouds."""
    hour = np.arange(_MINUTES)[None] / 60 % 24
    sun = np.maximum(np.cos((hour - 12.5) * np.pi / 12) + rng.uniform(-0.4, 0.3, (count, 1)), 0)
    weather, clouds = (wander(rng, sun.shape, memory) for memory in (0.998, 0.9))
    shade = 1 / (1 + np.exp(-3 * (1.5 * weather + clouds)))
    return rng.lognormal(np.log(3), 0.5, (count, 1)) * sun * (1 - 0.75 * shade)
