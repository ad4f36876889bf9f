"""The one training loop: compiled runs of steps, with validation and checkpoints between them."""

import dataclasses
import functools
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.hardware import compiled_once
from meterax.common.store import checkpoints
from meterax.common.types import Array, PyTree

Step = Callable[[jax.Array, PyTree, PyTree], tuple[PyTree, PyTree]]
Validate = Callable[[PyTree, PyTree], tuple[PyTree, jax.Array]]
Record = dict[str, float]

# A record holds each of an info's `metrics` under this prefix.
METRIC = "metrics/"

_CHECKPOINT_SECONDS = 15.0


class Trained(NamedTuple):
    """Holds the result of `train`.

    Attributes:
        state: the last state.
        best: models [models, ...], each as it was at its lowest validation loss; or None.
        history: for each run of steps, its last `step`, the sums of the fields of its infos, the
            means of their `metrics` as `metrics/NAME`, and the models' mean `validation` loss.
    """

    state: PyTree
    best: PyTree
    history: list[Record]


@dataclasses.dataclass(frozen=True)
class Monitor:
    """Says how training is watched. It never changes the result.

    Attributes:
        checkpoint: a folder for progress. If it holds some, training goes on from there.
            Progress that was made with another algorithm, other settings or other data is refused.
        progress: called with the steps done and the steps in all.
        log: called with each new record of the history, as soon as it is made. In a training of
            several stages, its `step` counts on through them.
    """

    checkpoint: Path | None = None
    progress: Callable[[int, int], None] | None = None
    log: Callable[[Record], object] | None = None

    def stage(self, name: str, before: int, total: int, worth: int = 1) -> "Monitor":
        """Makes the monitor of one of several trainings, which follows `before` of `total` steps.

        Each of its own steps is `worth` that many of those.
        """
        progress, log = self.progress, self.log
        return type(self)(
            self.checkpoint and self.checkpoint / name,
            progress and (lambda done, _: progress(before + worth * done, total)),
            log and (lambda record: log(record | {"step": before + worth * record["step"]})),
        )


class CheckedMonitor(Monitor):
    """Marks a monitor whose checkpoints are known to be of the training that it is given to."""


def claim(monitor: Monitor | None, arguments: Mapping[str, object]) -> Monitor:
    """Ties a monitor to a training with these arguments. Another's checkpoint is an error.

    A fit function passes its `locals()`, first thing, so that no argument can be forgotten.
    """
    monitor = monitor or Monitor()
    if monitor.checkpoint is None or isinstance(monitor, CheckedMonitor):
        return monitor
    problem = {
        name: value for name, value in arguments.items() if name not in ("monitor", "engine")
    }
    checkpoints.record_problem(Path(monitor.checkpoint), problem)
    return CheckedMonitor(Path(monitor.checkpoint), monitor.progress, monitor.log)


def repeat(
    step: Step, state: PyTree, data: PyTree, key: jax.Array, steps: Array, first: Array = 0
) -> tuple[PyTree, PyTree]:
    """Runs the steps of `train` as one pure function, without validation or checkpoints.

    `jax.vmap` passes through it, and so does `jax.grad` if `steps` and `first` are Python ints.

    Returns:
        The state after the steps from `first` up to `steps`, and the sum of their infos.
    """

    def advance(index: jax.Array, carry: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        state, info = traced(jax.random.fold_in(key, index), carry[0], data)
        return state, jax.tree.map(jnp.add, carry[1], info)

    traced = jax.jit(step)  # So that finding the info's shape does not trace the step again.
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced, key, state, data)[1])
    return jax.lax.fori_loop(first, steps, advance, (state, zeros))


@functools.lru_cache(maxsize=1)
def compile_steps(step: Step, in_place: bool = False) -> Callable[..., tuple[PyTree, PyTree]]:
    """Compiles `run(key, state, data, first, stop) -> (state, summed info)` for any range.

    If `in_place`, it uses up the `state` that it is given, whose memory holds the next.
    """

    def run(
        key: jax.Array, state: PyTree, data: PyTree, first: int, stop: int
    ) -> tuple[PyTree, PyTree]:
        return repeat(step, state, data, key, stop, first)

    return compiled_once(run, donated=(1,) * in_place)


def train(
    step: Step,
    state: PyTree,
    data: PyTree,
    key: jax.Array,
    steps: int,
    every: int = 100,
    validate: Validate | None = None,
    monitor: Monitor | None = None,
    patience: int = 0,
) -> Trained:
    """Repeats `step(key, state, data) -> (state, info)`, where `info` is a named tuple of scalars.

    A step's key depends on `key` and its number alone, so neither `every` nor an interruption
    changes the result.

    Args:
        step: one step, or one federated round.
        state: where it starts.
        data: arrays that every step reads.
        key: the seed.
        steps: how many.
        every: steps that run together, between validations.
        validate: `validate(state, data) -> (models, losses)`, both with a first axis of models.
            A NaN loss means that the model has no validation data, so its latest is kept.
        monitor: checkpoints and progress.
        patience: stop after this many validations without a new lowest loss; 0 never stops early.
    """
    monitor = claim(monitor, {"step": step, "data": data, "key": key})
    run, check = compile_steps(step, True), compiled_once(validate) if validate else None
    state, best, history = _beside(data, state), None, list[Record]()
    shardings = jax.tree.map(lambda leaf: leaf.sharding, state)
    if check:
        models, losses = jax.eval_shape(check, state, data)
        best = jax.tree.map(_zeros, models), np.full(losses.shape, np.inf, losses.dtype)
    if monitor.checkpoint and (found := checkpoints.restore(monitor.checkpoint, (state, best))):
        (state, best), history = found
        state = _placed_as(shardings, state)
    saved_at = time.monotonic()
    for first in range(int(history[-1]["step"]) if history else 0, steps, every):
        if _stalled(history, patience):
            break
        stop = min(first + every, steps)
        state, info = run(key, state, data, first, stop)
        state = _placed_as(shardings, state)
        record = {"step": stop} | _recorded(jax.device_get(info), stop - first)
        if check:
            models, losses = check(state, data)
            layout = jax.tree.map(_sharding, (models, losses))
            best = _keep_best(jax.device_put(best, layout), models, losses)
            known = np.ma.masked_invalid(np.asarray(losses))
            record["validation"] = float(known.mean()) if known.count() else float("nan")
        history.append(record)
        if monitor.log:
            monitor.log(dict(record))
        if monitor.progress:
            monitor.progress(stop, steps)
        overdue = time.monotonic() - saved_at > _CHECKPOINT_SECONDS
        if monitor.checkpoint and (overdue or stop == steps or _stalled(history, patience)):
            checkpoints.save(monitor.checkpoint, (state, best), history)
            saved_at = time.monotonic()
    return Trained(state, best[0] if best else None, history)


def _recorded(info: PyTree, steps: int) -> Record:
    """Turns the summed info of so many steps into plain numbers."""
    sums = info._asdict()
    metrics = sums.pop("metrics", None) or {}
    means = {METRIC + name: total.item() / steps for name, total in metrics.items()}
    return {name: total.item() for name, total in sums.items() if total is not None} | means


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)


def _stalled(history: list[Record], patience: int) -> bool:
    if not patience:
        return False
    losses = np.array([record.get("validation", np.nan) for record in history], float)
    return not np.isnan(losses).all() and len(losses) - 1 - int(np.nanargmin(losses)) >= patience


@jax.jit
def _keep_best(best: PyTree, models: PyTree, losses: jax.Array) -> tuple[PyTree, jax.Array]:
    kept, lowest = best
    better = (losses < lowest) | jnp.isinf(lowest)
    choose = jax.vmap(jnp.where)
    return jax.tree.map(lambda new, old: choose(better, new, old), models, kept), jnp.fmin(
        losses, lowest
    )


def _beside(data: PyTree, tree: PyTree) -> PyTree:
    """Copies `tree`, for the steps to use up, to the devices that hold the data."""
    placed = (x for x in map(_sharding, jax.tree.leaves(data)) if x)
    everywhere = next((jax.NamedSharding(x.mesh, jax.P()) for x in placed), None)

    def copy(leaf: Array) -> jax.Array:
        own = _sharding(leaf)
        stays = own and everywhere and own.mesh == everywhere.mesh
        strong = jnp.asarray(leaf, jnp.result_type(leaf))
        return jax.device_put(strong, own if stays else everywhere, may_alias=False)

    return jax.tree.map(copy, tree)


def _placed_as(shardings: PyTree, tree: PyTree) -> PyTree:
    """Arrays that came back in another layout would have the next steps compiled again."""

    def place(sharding: jax.sharding.Sharding, leaf: Array) -> jax.Array:
        there = getattr(leaf, "sharding", None) == sharding
        named = isinstance(sharding, jax.NamedSharding)
        return leaf if there else jax.device_put(leaf, sharding if named else None, may_alias=False)

    return jax.tree.map(place, shardings, tree)


def _sharding(leaf: Array) -> jax.NamedSharding | None:
    found = getattr(leaf, "sharding", None)
    return found if isinstance(found, jax.NamedSharding) else None
