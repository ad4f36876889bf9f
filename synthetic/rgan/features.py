"""Engineered features and scaling (Fekri, section 4.1.1), from the training readings alone.

The features only shape what the generator learns. They are dropped from its output, because a
Fourier series has seen the whole span, and would hand a forecaster the future.
"""

import warnings
from typing import NamedTuple

import numpy as np

_COMPONENTS = (1, 10, 100, 1000)
_KNOTS, _MOST_ARIMA_READINGS = 129, 5000


class Scaling(NamedTuple):
    """Piecewise linear maps from `values` to `scaled`, both [meters, columns, knots]."""

    values: np.ndarray
    scaled: np.ndarray

    @classmethod
    def measure(cls, rows: np.ndarray, ranks: bool) -> "Scaling":
        """Of rows [meters, time, columns]. Without `ranks` it is equation 4.1, centred."""
        pairs = [[_knots(column, ranks) for column in meter.T] for meter in rows]
        return cls(*np.moveaxis(np.array(pairs, np.float32), 2, 0))

    def forward(self, rows: np.ndarray, meters: np.ndarray) -> np.ndarray:
        return _interpolate(rows, self.values[meters], self.scaled[meters])

    def inverse(self, rows: np.ndarray, meters: np.ndarray) -> np.ndarray:
        """Never beyond the lowest and the highest value that were measured."""
        return _interpolate(rows, self.scaled[meters], self.values[meters])


def with_features(rows: np.ndarray, features: str) -> np.ndarray:
    """Rows [meters, time, columns], with the features of their first column after the last."""
    added = [[arima_fit(load)] if "arima" in features else [] for load in rows[..., 0]]
    if "fourier" in features:
        for own, load in zip(added, rows[..., 0], strict=True):
            own += [fourier_fit(load, count) for count in _COMPONENTS]
    return np.concatenate(
        [rows, np.reshape(added, (len(rows), -1, rows.shape[1])).swapaxes(1, 2)], -1
    )


def arima_fit(load: np.ndarray) -> np.ndarray:
    """What ARIMA(2, 1, 1) expects of each reading, from those before it."""
    from statsmodels.tsa.arima.model import ARIMA

    read = np.flatnonzero(np.isfinite(load))
    level, size = load[read].mean(), load[read].std()
    series = (load.astype(float) - level) / size
    with warnings.catch_warnings(action="ignore"):  # Of starting values and slow convergence.
        fitted = ARIMA(series[read][-_MOST_ARIMA_READINGS:], order=(2, 1, 1)).fit()
        return level + size * fitted.apply(series).fittedvalues


def fourier_fit(load: np.ndarray, components: int) -> np.ndarray:
    """The series rebuilt from its strongest frequencies. A gap counts as the mean."""
    spectrum = np.fft.rfft(np.where(np.isfinite(load), load, np.nanmean(load)).astype(float))
    spectrum[np.argsort(-np.abs(spectrum))[components:]] = 0
    return np.fft.irfft(spectrum, len(load))


def _knots(column: np.ndarray, ranks: bool) -> np.ndarray:
    from scipy.stats import norm, rankdata

    known = column[np.isfinite(column)].astype(float)
    if not len(known) or np.ptp(known) <= 1e-6 * np.abs(known).max():
        return np.stack([np.full(_KNOTS, known[0] if len(known) else np.nan), np.zeros(_KNOTS)])
    normal = np.linspace(-3.5, 3.5, _KNOTS)
    values = np.quantile(known, np.r_[0, norm.cdf(normal[1:-1]), 1])
    if not ranks:
        return np.stack([values, 2 * (values - values[0]) / np.ptp(values) - 1])
    tied = np.interp(rankdata(values), np.arange(1, _KNOTS + 1), normal)
    return np.stack([values, (tied + np.arcsinh((values - known.mean()) / known.std())) / 2])


def _interpolate(rows: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    mapped = np.empty(rows.shape, np.float32)
    for meter, column in np.ndindex(len(rows), rows.shape[2]):
        mapped[meter, :, column] = np.interp(
            rows[meter, :, column], xs[meter, column], ys[meter, column]
        )
    return mapped
