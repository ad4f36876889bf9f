"""Sizes a battery that keeps a home's draw under a limit, from readings of several kinds.

python examples/peak_shaving.py, beside a minutes.csv of one home at steps of 5 minutes or less.
"""

import numpy as np
import pandas as pd

from meterax.common import read, resample
from meterax.lsr import pretrained_upsampler

LIMIT_KW, PER_DAY = 3.0, 288


def battery(kw: np.ndarray) -> dict[str, float]:
    """For days [days, steps]. It starts each day full, and charges below the limit."""
    above = kw - LIMIT_KW
    drawn = np.cumsum(above, 1) * 24 / PER_DAY
    depth = drawn - np.minimum(np.minimum.accumulate(drawn, 1), 0)
    return {
        "kW for 9 days in 10": np.quantile(above.max(1).clip(0), 0.9),
        "kWh for 9 days in 10": np.quantile(depth.max(1), 0.9),
        "kWh shaved a day": 24 * above.clip(0).mean(),
        "days in use, %": 100 * np.mean(above.max(1) > 0),
    }


coarse = resample(measured := read("minutes.csv"), "30min")
upsampler = pretrained_upsampler(coarse.step)
mean = upsampler.upsample(coarse, "5min")
samples = upsampler.sample(coarse, 8, "5min", seed=0)

series = {
    "true": [resample(measured, "5min").between(coarse.start, None).load],
    "repeated": [np.repeat(coarse.load, 6, 1)],
    "mean": [mean.load],
    "sampled": [sample.load for sample in samples],
}
whole = np.isfinite(coarse.load[0, : coarse.length // 48 * 48]).reshape(-1, 48).all(1)
sizes = {
    name: pd.DataFrame(
        battery(kw[0, : len(whole) * PER_DAY].reshape(-1, PER_DAY)[whole]) for kw in loads
    ).mean()
    for name, loads in series.items()
}
print(pd.DataFrame(sizes).T.round(2).to_string())
