"""Defines what R-GAN learns: its features and their scaling (Fekri, 4.1.1), and its losses.

The features only shape what the generator learns. They are dropped from its output, because a
Fourier series has seen the whole span, and would hand a forecaster the future.

The gradient penalty of Gulrajani et al. (2017) keeps the Wasserstein critic Lipschitz; the thesis
names no constraint. The generator may also lower the energy score (Gneiting and Raftery 2007), a
proper scoring rule that teaches it in minutes what the critic alone teaches in hours.
"""

import dataclasses
import warnings
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.training.descent import (
    StepInfo,
    TrainState,
    annealed,
    apply_gradient,
    shared_gradient,
)
from meterax.common.types import Array, Params
from meterax.synthetic.networks import NOISE, Critic, RecurrentGenerator, draw_noise
from meterax.synthetic.settings import GeneratorSettings

_COMPONENTS = (1, 10, 100, 1000)
_KNOTS, _MOST_ARIMA_READINGS = 129, 5000


class Scaling(NamedTuple):
    """Maps `values` to `scaled` piecewise linearly. Both are [meters, columns, knots]."""

    values: np.ndarray
    scaled: np.ndarray

    @classmethod
    def measure(cls, rows: np.ndarray, ranks: bool) -> "Scaling":
        """Fits rows [meters, time, columns]. Without `ranks` it is equation 4.1, centred."""
        pairs = [[_knots(column, ranks) for column in meter.T] for meter in rows]
        return cls(*np.moveaxis(np.array(pairs, np.float32), 2, 0))

    def forward(self, rows: np.ndarray, meters: np.ndarray) -> np.ndarray:
        return _interpolate(rows, self.values[meters], self.scaled[meters])

    def inverse(self, rows: np.ndarray, meters: np.ndarray) -> np.ndarray:
        """Maps back, never beyond the lowest and the highest value that were measured."""
        return _interpolate(rows, self.scaled[meters], self.values[meters])


def with_features(rows: np.ndarray, features: str) -> np.ndarray:
    """Appends the features of the first column to rows [meters, time, columns]."""
    added = [[arima_fit(load)] if "arima" in features else [] for load in rows[..., 0]]
    if "fourier" in features:
        for own, load in zip(added, rows[..., 0], strict=True):
            own += [fourier_fit(load, count) for count in _COMPONENTS]
    return np.concatenate(
        [rows, np.reshape(added, (len(rows), -1, rows.shape[1])).swapaxes(1, 2)], -1
    )


def arima_fit(load: np.ndarray) -> np.ndarray:
    """Returns what ARIMA(2, 1, 1) expects of each reading, from those before it."""
    from statsmodels.tsa.arima.model import ARIMA

    read = np.flatnonzero(np.isfinite(load))
    level, size = load[read].mean(), load[read].std()
    series = (load.astype(float) - level) / size
    with warnings.catch_warnings(action="ignore"):  # Of starting values and slow convergence.
        fitted = ARIMA(series[read][-_MOST_ARIMA_READINGS:], order=(2, 1, 1)).fit()
        return level + size * fitted.apply(series).fittedvalues


def fourier_fit(load: np.ndarray, components: int) -> np.ndarray:
    """Rebuilds the series from its strongest frequencies. A gap counts as the mean."""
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


class WindowStarts(NamedTuple):
    """Holds scaled `rows` [meters, time, columns] from `first_slot`, and where windows start."""

    rows: Array
    first_slot: Array
    meter: Array
    start: Array


class RealWindow(NamedTuple):
    rows: jax.Array
    slot: jax.Array
    meter: jax.Array


class GameState(NamedTuple):
    """`average` is the moving average of the generator's parameters."""

    generator: TrainState
    critic: TrainState
    average: Params


@dataclasses.dataclass(frozen=True)
class Game:
    """Holds the two networks, and trains them against each other.

    Attributes:
        settings: of the method.
        per_day: steps in a day.
        meters: how many it imitates.
        columns: the load, the covariates and the engineered features.
    """

    settings: GeneratorSettings
    per_day: int
    meters: int
    columns: int

    @property
    def generator(self) -> RecurrentGenerator:
        return RecurrentGenerator(*self._sizes, self.columns)

    @property
    def critic(self) -> Critic:
        return Critic(*self._sizes)

    @property
    def warm_up(self) -> int:
        """Counts the steps that the generator runs before a window, which tie it to the last."""
        return self.settings.window // 2

    def init(self, key: jax.Array) -> GameState:
        zero, states = jnp.int32(0), []
        networks = (self.generator, NOISE), (self.critic, self.columns)
        for (network, width), own in zip(networks, jax.random.split(key), strict=True):
            params = network.init(own, jnp.zeros((2, width)), zero, zero)["params"]
            states.append(TrainState(params, self._optimizer().init(params)))
        return GameState(states[0], states[1], states[0].params)

    def step(
        self, key: jax.Array, state: GameState, data: WindowStarts
    ) -> tuple[GameState, StepInfo]:
        """Takes some steps of the critic, then one of the generator."""
        settings = self.settings

        def update(loss: Any, own: TrainState, other: Any, key: jax.Array, turns: int = 1) -> Any:
            keys = jax.random.split(key, settings.batch_size)
            found = shared_gradient(
                lambda p, key, x: loss(p, key, *x), own.params, keys, (other, data)
            )
            return apply_gradient(self._optimizer(turns), own, *found)

        keys = jax.random.split(key, settings.critic_steps + 1)
        critic, _ = jax.lax.scan(
            lambda critic, key: update(
                self.critic_loss, critic, state.generator.params, key, settings.critic_steps
            ),
            state.critic,
            keys[1:],
        )
        generator, info = update(self.generator_loss, state.generator, critic.params, keys[0])
        average = optax.incremental_update(generator.params, state.average, settings.ema_step)
        return GameState(generator, critic, average), info

    def real(self, key: jax.Array, data: WindowStarts) -> RealWindow:
        which = jax.random.randint(key, (), 0, len(data.start))
        meter, start = data.meter[which], data.start[which]
        rows = jax.lax.dynamic_slice(
            data.rows, (meter, start, 0), (1, self.settings.window, self.columns)
        )
        return RealWindow(rows[0], data.first_slot + start, meter)

    def fake(self, params: Params, key: jax.Array, like: RealWindow) -> jax.Array:
        """Generates a window of the same meter at the same time of the week."""
        first, rest = jax.random.split(key)
        window = self.settings.window
        noise = draw_noise(rest, jax.random.normal(first, (NOISE,)), self.warm_up + window, window)
        return self.generate(params, noise, like.slot, like.meter)

    def generate(
        self, params: Params, noise: jax.Array, slot: jax.Array, meter: jax.Array
    ) -> jax.Array:
        made: Any = self.generator.apply({"params": params}, noise, slot - self.warm_up, meter)
        return made[self.warm_up :]

    def score(
        self, params: Params, rows: jax.Array, slot: jax.Array, meter: jax.Array
    ) -> jax.Array:
        return jnp.asarray(self.critic.apply({"params": params}, rows, slot, meter))

    def critic_loss(
        self, params: Params, key: jax.Array, generator: Params, data: WindowStarts
    ) -> jax.Array:
        where, noise, share = jax.random.split(key, 3)
        real = self.real(where, data)
        fake = self.fake(generator, noise, real)
        scores = jax.vmap(lambda rows: self.score(params, rows, *real[1:]))(
            jnp.stack([fake, real.rows])
        )
        between = fake + jax.random.uniform(share) * (real.rows - fake)
        slope = _norm(jax.grad(self.score, 1)(params, between, *real[1:]).ravel())
        return scores[0] - scores[1] + self.settings.penalty * jax.nn.relu(slope - 1) ** 2

    def generator_loss(
        self, params: Params, key: jax.Array, critic: Params, data: WindowStarts
    ) -> jax.Array:
        real, fakes = self.pair(params, key, data)
        loss = -self.score(critic, fakes[0], *real[1:])
        return (
            loss + self.settings.energy * energy_score(real.rows, fakes)
            if self.settings.energy
            else loss
        )

    def pair(
        self, params: Params, key: jax.Array, data: WindowStarts
    ) -> tuple[RealWindow, jax.Array]:
        """Draws a real window, and two fake ones like it."""
        keys = jax.random.split(key, 3)
        real = self.real(keys[0], data)
        return real, jax.vmap(self.fake, (None, 0, None))(params, keys[1:], real)

    @property
    def _sizes(self) -> tuple[int, int, int, int]:
        return self.per_day, self.meters, self.settings.units, self.settings.layers

    def _optimizer(self, turns: int = 1) -> optax.GradientTransformation:
        """Returns the optimiser of a network that moves `turns` times in a step."""
        rate, steps = self.settings.rate, self.settings.steps * turns
        return optax.adam(annealed(rate, steps) if self.settings.anneal else rate, 0.5, 0.99)


def energy_score(real: jax.Array, fakes: jax.Array) -> jax.Array:
    """Scores two fakes [2, steps, columns]. Its mean is lowest if they are drawn like `real`.

    It is summed over single readings, their changes, short runs of changes, and the whole window.
    """
    chex.assert_shape(fakes, (2, *real.shape))

    def distance(difference: jax.Array) -> jax.Array:
        changes = jnp.diff(difference, axis=0)
        runs = changes[: len(changes) // 3 * 3].reshape(-1, 3, changes.shape[1])
        whole = _norm(difference, 0).mean() * len(difference) ** -0.5
        return jnp.abs(difference).mean() + jnp.abs(changes).mean() + _norm(runs, 1).mean() + whole

    return (
        distance(fakes[0] - real) + distance(fakes[1] - real) - distance(fakes[0] - fakes[1])
    ) / 2


def _norm(x: jax.Array, axis: int = -1) -> jax.Array:
    return jnp.sqrt((x**2).sum(axis) + 1e-12)
