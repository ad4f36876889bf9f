"""Trains an upsampler on the readings of all meters together.

The unsupervised method first trains its encoder alone (He, algorithm 4.1), with the optimiser of
the rest where eq. 4.19 writes plain descent. Then all of it learns from the joint loss (eq. 4.22).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Monitor, Record, train
from meterax.common.training.schedules import annealed
from meterax.lsr.contrastive import Twin, advance_twin, info_nce, start_twin
from meterax.lsr.examples import Batch, Homes
from meterax.lsr.settings import DEFAULT_METHOD, UpsamplerSettings, upsampler_settings
from meterax.lsr.task import Task, prepare
from meterax.lsr.upsampler import Upsampler

VALIDATIONS = 20

_VALIDATION_WINDOWS = 256
_OPTIMIZERS = {"adam": optax.scale_by_adam, "rmsprop": optax.scale_by_rms, "sgd": optax.identity}


class FittedUpsampler(NamedTuple):
    """What training leaves.

    Attributes:
        upsampler: as it was at its lowest validation loss.
        start: its variables before training.
        history: see `Trained`.
        encoder_history: the same for the encoder's own stage, if it had one.
        left_out: the reason for each meter that was not trained on.
    """

    upsampler: Upsampler
    start: Any
    history: list[Record]
    encoder_history: list[Record]
    left_out: dict[str, str]


class State(NamedTuple):
    variables: Any
    opt_state: Any
    twin: Twin | None


class Info(NamedTuple):
    """The reconstruction loss, 1, and the share of queries that found their own key."""

    loss: Any
    updates: Any
    matched: Any


def fit_upsampler(
    readings: Readings,
    from_step: clock.Step,
    to_step: clock.Step,
    method: str = DEFAULT_METHOD,
    settings: UpsamplerSettings | None = None,
    *,
    validation_from: clock.Stamp | None = None,
    seed: int = 0,
    monitor: Monitor | None = None,
) -> FittedUpsampler:
    """Learns to make readings at `to_step` of readings at `from_step`.

    `unsupervised` and `generator_only` see the readings only as means over `from_step`. The last
    days, or those from `validation_from`, choose the best state.
    """
    settings, monitor = settings or upsampler_settings(method), monitor or Monitor()
    task, homes, held_out, left_out = prepare(
        readings, from_step, to_step, method, settings, validation_from
    )
    init_key, encoder_key, train_key = jax.random.split(jax.random.key(seed), 3)
    state = initial_state(task, init_key)
    untrained = state.variables
    data = jax.device_put((homes, held_out))
    before = settings.encoder_steps * task.contrastive
    total, encoder_history = before + settings.steps, list[Record]()

    def run(name: str, steps: int, done: int, key: jax.Array, validate: Any) -> Any:
        optimizer = build_optimizer(settings, steps)
        step = functools.partial(training_step, task, optimizer, validate is None)
        start = state._replace(opt_state=jax.jit(optimizer.init)(state.variables["params"]))
        every, watch = -(-steps // VALIDATIONS), monitor.stage(name, done, total)
        return train(
            lambda key, state, data: step(key, state, data[0]),
            *(start, data, key, steps, every, validate, watch),
        )

    def validate(state: State, data: tuple[Homes, Homes]) -> tuple[Any, jax.Array]:
        batch = task.validation_batch(data[1], _VALIDATION_WINDOWS)
        loss = jnp.where(batch.known.any(), task.error(state.variables, batch), jnp.nan)
        return jax.tree.map(lambda leaf: leaf[None], state.variables), loss[None]

    if before:
        state, _, encoder_history = run("encoder", before, 0, encoder_key, None)
    _, best, history = run("all", settings.steps, before, train_key, validate)
    upsampler = finish(task, jax.tree.map(lambda leaf: leaf[0], best))
    return FittedUpsampler(upsampler, untrained, history, encoder_history, left_out)


def initial_state(task: Task, key: jax.Array) -> State:
    """Without the optimiser's state, which each stage starts anew."""
    settings, (init_key, queue_key) = task.sampler.settings, jax.random.split(key)
    variables = task.network.initial_variables(init_key)
    if not task.contrastive:
        return State(variables, None, None)
    encoder = variables["params"]["encoder"]
    return State(
        variables, None, start_twin(queue_key, encoder, settings.queue, settings.embedding)
    )


def build_optimizer(settings: UpsamplerSettings, steps: int) -> optax.GradientTransformation:
    rate: Any = settings.rate
    if settings.anneal:
        rate = annealed(rate, steps)
    return optax.chain(
        optax.clip_by_global_norm(1.0) if settings.anneal else optax.identity(),
        _OPTIMIZERS[settings.optimizer](),
        optax.add_decayed_weights(
            settings.weight_decay, lambda params: jax.tree.map(lambda p: p.ndim > 1, params)
        ),
        optax.scale_by_learning_rate(rate),
    )


def training_step(
    task: Task,
    optimizer: optax.GradientTransformation,
    encoder_only: bool,
    key: jax.Array,
    state: State,
    homes: Homes,
) -> tuple[State, Info]:
    settings, params = task.sampler.settings, state.variables["params"]
    batch = task.sampler.batch(key, homes, settings.batch_size)
    loss = functools.partial(_loss, task, encoder_only, state, batch)
    grads, (variables, keys, info) = jax.grad(loss, has_aux=True)(params)
    updates, opt_state = optimizer.update(grads, state.opt_state, params)
    moved: Any = optax.apply_updates(params, updates)
    if encoder_only:  # Weight decay would wear down the generator before its turn.
        moved = params | {"encoder": moved["encoder"]}
    twin = state.twin and advance_twin(state.twin, params["encoder"], keys, settings.momentum)
    return State(variables | {"params": moved}, opt_state, twin), info


def finish(task: Task, variables: Any) -> Upsampler:
    variables = jax.device_get(variables)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(variables)):
        raise MeteraxError("Training diverged. Give a lower --rate.")
    return Upsampler(task.network, variables, task.from_step, task.to_step)


def _loss(
    task: Task, encoder_only: bool, state: State, batch: Batch, params: Any
) -> tuple[jax.Array, tuple[Any, Any, Info]]:
    settings, variables = task.sampler.settings, state.variables | {"params": params}
    if state.twin is None:
        error = task.error(variables, batch)
        return error, (variables, None, Info(error, 1, 0.0))
    keys, _ = task.embed(variables | {"params": {"encoder": state.twin.params}}, batch.twin, True)
    queries, variables = task.embed(variables, batch.coarse, True)
    contrast, matched = info_nce(queries, keys, state.twin.queue, settings.temperature)
    if encoder_only:
        return contrast, (variables, keys, Info(contrast, 1, matched))
    error = task.error(variables, batch, queries)
    return error + settings.contrast * contrast, (variables, keys, Info(error, 1, matched))
