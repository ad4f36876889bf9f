"""A generator that learns next to nothing, to show what R-GAN's checks are worth."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data.readings import Readings


class Trivial(NamedTuple):
    """Each meter's own distribution, and the correlation of neighbouring readings: an AR(1) copula.

    It knows no time of day.
    """

    training: Readings

    def generate(self, *, seed: int = 0) -> Readings:
        from scipy import signal, stats

        rng, made = np.random.default_rng(seed), []
        for kw in self.training.load:
            scores = pd.Series(stats.norm.ppf(pd.Series(kw).rank() / (np.isfinite(kw).sum() + 1)))
            kept = np.nan_to_num(scores.autocorr())
            walk = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(len(kw)))
            made.append(np.nanquantile(kw, stats.norm.cdf(walk)))
        return dataclasses.replace(self.training, kw=np.stack(made)[..., None], covariates={})
