"""How the clients' updates become one: a value, apart from any algorithm or server optimiser."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from meterax.common.errors import MeteraxError
from meterax.common.registry import Registry
from meterax.common.types import Params, PyTree


def _unchanged(key: jax.Array, update: Params, state: PyTree) -> tuple[PyTree, PyTree]:
    return update, state


@dataclasses.dataclass(frozen=True)
class Aggregator:
    """Pure functions, any of which may be left out. With none, it is the weighted mean.

    Attributes:
        encode: `encode(key, update, state) -> (message, state)`, in one client.
        decode: `decode(message, like) -> update`, at the server. `like` has the update's shapes.
        combine: `combine(updates, weights) -> update`, in place of the weighted mean. Both have a
            first axis of cohort slots, so the whole cohort is in memory. A slot whose weight is
            zero holds no update. It cannot be private.
        init: `init(like) -> state`, what a client keeps for `encode` between rounds.
    """

    encode: Callable[[jax.Array, Params, PyTree], tuple[PyTree, PyTree]] = _unchanged
    decode: Callable[[PyTree, Params], Params] = lambda message, like: message
    combine: Callable[[Params, jax.Array], Params] | None = None
    init: Callable[[Params], PyTree] = lambda like: None


MEAN = Aggregator()


def chain(*steps: Aggregator) -> Aggregator:
    """Encodes with each in turn, and decodes in reverse. At most one may `combine`."""
    steps = tuple(step for step in steps if step is not MEAN)
    if len(steps) < 2:
        return steps[0] if steps else MEAN
    first, rest = steps[0], chain(*steps[1:])
    if first.combine and rest.combine:
        raise MeteraxError("Only one aggregator of a chain can combine the updates.")

    def between(like: Params) -> PyTree:
        shapes = jax.eval_shape(first.encode, jax.random.key(0), like, first.init(like))[0]
        return jax.tree.map(jnp.zeros_like, shapes)

    def encode(key: jax.Array, update: Params, state: PyTree) -> tuple[PyTree, PyTree]:
        keys = jax.random.split(key)
        message, own = first.encode(keys[0], update, state[0])
        message, others = rest.encode(keys[1], message, state[1])
        return message, (own, others)

    return Aggregator(
        encode,
        lambda message, like: first.decode(rest.decode(message, between(like)), like),
        first.combine or rest.combine,
        lambda like: (first.init(like), rest.init(between(like))),
    )


# Makes an aggregator of a training's settings.
MakeAggregator = Callable[[Any], Aggregator]

AGGREGATORS = Registry[MakeAggregator](
    "aggregator", "meterax.federated.aggregators", ["mean", "median", "trimmed_mean", "krum"]
)
AGGREGATORS.add("mean", lambda settings: MEAN)


def register_aggregator(name: str) -> Callable[[MakeAggregator], MakeAggregator]:
    """Decorates `make(settings) -> Aggregator`, which becomes `--aggregator=NAME`."""

    def register(make: MakeAggregator) -> MakeAggregator:
        AGGREGATORS.add(name, make)
        return make

    return register
