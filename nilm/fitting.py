"""Trains a disaggregator, with sample augmentation and early stopping (Xiong, algorithm 3)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data.readings import Readings
from meterax.common.data.windows import masked_mean
from meterax.common.parallel import one_client, take
from meterax.common.programs import compiled_once
from meterax.common.training import Monitor
from meterax.common.training.descent import Pooled, annealed_optimizer
from meterax.common.training.fitting import Validation, fit
from meterax.common.training.loop import Record, claim
from meterax.common.training.muon import muon
from meterax.common.training.task import Task
from meterax.common.training.tunable import Tunable
from meterax.common.types import Batch, Params
from meterax.nilm.augmentation import draw_window
from meterax.nilm.copies import with_copies
from meterax.nilm.disaggregator import Disaggregator
from meterax.nilm.labels import Labelled, appliance_names, label
from meterax.nilm.networks import UNIT_KW, DisaggregationNetwork
from meterax.nilm.settings import DisaggregatorSettings, build_network, disaggregator_settings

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
    monitor = claim(monitor, locals())
    data = label(readings, names, settings.on_watts, settings.labelled_days, validation_days)
    if own := settings.own_chances:
        appliance_names(readings, list(own))
        channels = dict.fromkeys(names + appliance_names(readings))
        data = data._replace(
            chances=np.array([own.get(x, settings.augment) for x in channels], np.float32)
        )
    if settings.copies != "none":
        data = with_copies(data, len(names), settings.copies, seed)
    network = build_network(settings, len(names), readings.step)
    fitted = fit(
        DisaggregationTask(network, settings),
        Tunable.of(lambda x: Pooled(build_optimizer(x), x.batch_size), settings, "rate"),
        one_client(data),
        jax.random.key(seed),
        settings.steps,
        validation=Validation(),
        every=settings.validate_every,
        patience=settings.patience,
        monitor=monitor,
        rates="--rate",
    )
    levels, odds = take(data.levels, slice(len(names))), _odds_shift(network, settings, data)
    model = Disaggregator(
        network, fitted.params, names, levels, odds, readings.step, settings.loss == "mae"
    )
    return FittedDisaggregator(model, fitted.history)


def build_optimizer(settings: DisaggregatorSettings) -> optax.GradientTransformation:
    kind = muon if settings.optimizer == "muon" else optax.adam
    if not settings.anneal:
        return kind(settings.rate)
    return annealed_optimizer(kind, settings.rate, settings.steps)


@dataclasses.dataclass(frozen=True)
class DisaggregationTask(Task):
    """A client holds `Labelled` homes, and a sample is one augmented window of them."""

    network: DisaggregationNetwork
    settings: DisaggregatorSettings

    def init(self, key: jax.Array) -> Params:
        return compiled_once(self.network.init)(key, jnp.zeros(self.network.length))["params"]

    def sample(self, key: jax.Array, data: Labelled, size: jax.Array) -> Batch:
        return data.levels, *draw_window(key, data, data.training, self.network, self.settings)

    def loss(self, params: Params, batch: Batch, key: jax.Array) -> jax.Array:
        """Equations 5.13 to 5.15, over the labels that are known and inside the window's run.

        With `mae`, the power has an absolute loss of its own where the appliance is on.
        """
        network, (levels, window, inside) = self.network, batch
        made: Any = network.apply({"params": params}, window.mains)
        on, usual = (values[None, : network.appliances] for values in levels[:2])
        middle = slice(network.margin, network.margin + network.steps)
        actual = window.appliances[:, middle].T
        known, actual = jnp.isfinite(actual) & inside[middle, None], jnp.nan_to_num(actual)
        power, running = usual * (1 + made.power), actual > on
        if self.settings.loss == "mae":
            errors = running * jnp.abs(power - actual) / usual
        else:
            errors = ((power * jax.nn.sigmoid(made.logit) - actual) / UNIT_KW) ** 2
        states = optax.sigmoid_binary_cross_entropy(made.logit, running)
        return masked_mean(errors + states, known, 0).sum()

    def evaluate(self, params: Params, data: Labelled, size: jax.Array) -> jax.Array:
        """On the same windows each time, augmented alike: a few days hold too few cycles."""
        held_out = data._replace(training=data.validation)
        keys = jax.random.split(jax.random.key(0), (_VALIDATION_BATCHES, self.settings.batch_size))
        of_batch = jax.vmap(lambda key: self.loss(params, self.sample(key, held_out, size), key))
        return jax.lax.map(of_batch, keys).mean()


def _odds_shift(
    network: DisaggregationNetwork, settings: DisaggregatorSettings, data: Labelled
) -> np.ndarray:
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
