"""How alike load looks at different steps (He, table 4-1 and figure 4-1).

python benchmarks/self_similarity.py sceaux.parquet

The thesis does not say how it bins the load for its entropy. This takes 64 equal bins.
"""

import sys

import numpy as np
from scipy.stats import entropy

from meterax.common import read, resample

DAY, BINS, SLIDE = 1440, 64, 30


def measures(profiles: np.ndarray, factor: int) -> list[float]:
    """Of days [days, 1440]: the mean entropy in bits, and deciles 1, 5 and 9 of the gradient."""
    coarse = profiles.reshape(len(profiles), -1, factor).mean(2)
    bits = np.mean([entropy(np.histogram(day, BINS)[0], base=2) for day in coarse])
    slides = np.lib.stride_tricks.sliding_window_view(np.abs(np.diff(coarse)), SLIDE // factor, 1)
    return [bits, *np.quantile(slides.mean(2) / slides.mean(), [0.1, 0.5, 0.9])]


def main(path: str) -> None:
    readings = resample(read(path), "1min")
    load = readings.load[:, readings.index(readings.start.ceil("D")) :]
    days = load[:, : load.shape[1] // DAY * DAY].reshape(-1, DAY)
    days = days[np.isfinite(days).all(1)]
    for title, profiles in {"their mean": days.mean(0, keepdims=True), "each": days}.items():
        print(f"{len(days)} days, {title}: factor, entropy, deciles of the gradient ÷ its mean")
        for factor in range(1, 7):
            print(factor, *(f"{x:.2f}" for x in measures(profiles, factor)))


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
