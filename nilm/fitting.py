"""Trains a disaggregator, with sample augmentation and early stopping (Xiong, algorithm 3)."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.readings import Readings
from meterax.common.data.windows import masked_mean
from meterax.common.training import Monitor, supervised, train
from meterax.common.training.loop import Record, Step
from meterax.common.training.schedules import annealed_optimizer
from meterax.nilm.augmentation import Window, draw_window
from meterax.nilm.disaggregator import Disaggregator
from meterax.nilm.labels import Labelled, Levels, appliance_names, label
from meterax.nilm.muon import muon
from meterax.nilm.networks import UNIT_KW, Network
from meterax.nilm.settings import DisaggregatorSettings, build_network, disaggregator_settings
from meterax.nilm.stretches import Spans

_VALIDATION_BATCHES, _COUNTED_WINDOWS = 16, 1024


class FittedDisaggregator(NamedTuple):
    disaggregator: Disaggregator
    history: list[Record]


def fit_disaggregator(
    readings: Readings,
    settings: DisaggregatorSettings | None = None,
    *,
    appliances: Sequence[str] | None = None,
    validation_days: int | None = None,
    seed: int = 0,
    monitor: Monitor | None = None,
) -> FittedDisaggregator:
    """Trains on homes whose first channel is the mains, and whose others are appliances.

    Args:
        readings: nothing of a test home or span.
        settings: as `disaggregator_settings` gives them.
        appliances: those to learn; by default all. The others distract in the augmentation.
        validation_days: the last readings of each home that validate; by default 15%.
        seed: fixes the result.
        monitor: checkpoints and progress.
    """
    settings, names = settings or disaggregator_settings(), appliance_names(readings, appliances)
    data = label(readings, names, settings.on_watts, settings.labelled_days, validation_days)
    network = build_network(settings, len(names), readings.step)
    optimizer = build_optimizer(settings)
    start, key = jax.random.split(jax.random.key(seed))
    params = jax.jit(network.init)(start, jnp.zeros(network.length))["params"]
    trained = train(
        training_step(network, settings, optimizer),
        supervised.State(params, optimizer.init(params)),
        supervised.replicate(data, settings.batch_size),
        key,
        settings.steps,
        settings.validate_every,
        functools.partial(_validate, network, settings),
        monitor,
        settings.patience,
    )
    levels = Levels(*(values[: len(names)] for values in data.levels))
    odds = _odds_shift(network, settings, data)
    parts = network, supervised.only_model(trained.best), names, levels, odds
    return FittedDisaggregator(
        Disaggregator(*parts, readings.step, settings.loss == "mae"), trained.history
    )


def build_optimizer(settings: DisaggregatorSettings) -> optax.GradientTransformation:
    kind = muon if settings.optimizer == "muon" else optax.adam
    if not settings.anneal:
        return kind(settings.rate)
    return annealed_optimizer(kind, settings.rate, settings.steps)


def training_step(
    network: Network, settings: DisaggregatorSettings, optimizer: optax.GradientTransformation
) -> Step:
    def loss(params: Any, keys: jax.Array, data: Labelled) -> jax.Array:
        return _batch_loss(network, settings, params, keys, data, data.training)

    return supervised.supervised_step(loss, optimizer, settings.batch_size)


def window_loss(
    network: Network, kind: str, params: Any, levels: Levels, window: Window, inside: jax.Array
) -> jax.Array:
    """Equations 5.13 to 5.15, over the labels that are known and `inside` [length] their run.

    With `mae`, the power has an absolute loss of its own where the appliance is on.
    """
    made: Any = network.apply({"params": params}, window.mains)
    on, usual = (values[None, : network.appliances] for values in levels[:2])
    middle = slice(network.margin, network.margin + network.steps)
    actual = window.appliances[:, middle].T
    known, actual = jnp.isfinite(actual) & inside[middle, None], jnp.nan_to_num(actual)
    power, running = usual * (1 + made.power), actual > on
    if kind == "mae":
        errors = running * jnp.abs(power - actual) / usual
    else:
        errors = ((power * jax.nn.sigmoid(made.logit) - actual) / UNIT_KW) ** 2
    states = optax.sigmoid_binary_cross_entropy(made.logit, running)
    return masked_mean(errors + states, known, 0).sum()


def _odds_shift(network: Network, settings: DisaggregatorSettings, data: Labelled) -> np.ndarray:
    """Augmentation makes rare appliances common, and the network too ready to see them.

    By Bayes' rule, adding this to its log-odds restores the real share of time that each is on.
    """

    def shares(key: jax.Array, data: Labelled) -> jax.Array:
        kw = draw_window(key, data, data.training, network, settings)[0].appliances
        kw = kw[:, network.margin : network.margin + network.steps]
        on = kw > data.levels.on[: len(kw), None]
        return jnp.stack([on.sum(1), jnp.isfinite(kw).sum(1)])

    keys = jax.random.split(jax.random.key(0), _COUNTED_WINDOWS)
    on, known = np.asarray(jax.jit(jax.vmap(shares, (0, None)))(keys, data)).sum(0)
    real = data.levels.share[: network.appliances]
    seen, share = (x.clip(1e-4, 1 - 1e-4) for x in (on / np.maximum(known, 1), real))
    shift = (
        settings.prior * bool(settings.augment) * np.log(share * (1 - seen) / (seen * (1 - share)))
    )
    return np.where(real > 0, shift, -np.inf).astype(np.float32)


def _batch_loss(
    network: Network,
    settings: DisaggregatorSettings,
    params: Any,
    keys: jax.Array,
    data: Labelled,
    spans: Spans,
) -> jax.Array:
    def of_window(key: jax.Array) -> jax.Array:
        window, inside = draw_window(key, data, spans, network, settings)
        return window_loss(network, settings.loss, params, data.levels, window, inside)

    return jax.vmap(of_window)(keys).mean()


def _validate(
    network: Network, settings: DisaggregatorSettings, state: supervised.State, data: Labelled
) -> tuple[Any, jax.Array]:
    """On the same windows each time, augmented alike: a few days hold too few cycles."""
    keys = jax.random.split(jax.random.key(0), (_VALIDATION_BATCHES, settings.batch_size))
    losses = jax.lax.map(
        lambda keys: _batch_loss(network, settings, state.params, keys, data, data.validation), keys
    )
    return supervised.as_only_model(state.params, losses.mean())
