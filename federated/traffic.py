"""What a round reports: its loss, its counts of updates and messages, and their bytes."""

import dataclasses
import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.training.loop import Record
from meterax.common.types import Array, PyTree

# The fields of `Info` that add up over rounds, as a history records them.
COUNTS = ("loss", "updates", "dropped", "lost", "messages", "bytes_down", "bytes_up")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bytes:
    """Counts `messages` of `each` bytes. Their product would overflow on a device."""

    messages: Array
    each: int = dataclasses.field(metadata={"static": True})

    def item(self) -> int:
        return int(self.messages) * self.each


class Info(NamedTuple):
    """Reports one round. A `Round` fills in every field, so return its info, or a `_replace` of it.

    Attributes:
        loss: sum of the training losses behind `updates`.
        updates: client updates that the server merged.
        dropped: those that it refused because they were not finite.
        lost: those that never came.
        messages: models and updates sent, lost ones too.
        bytes_down: the size of the messages to the clients.
        bytes_up: the size of the messages from them.
        metrics: any further scalars by name. A history holds their means over rounds.
    """

    loss: Array
    updates: Array
    dropped: Array
    lost: Array
    messages: Array
    bytes_down: Bytes | None = None
    bytes_up: Bytes | None = None
    metrics: dict[str, Array] | None = None


def count_bytes(tree: PyTree) -> int:
    """Adds up the sizes of a tree's arrays."""
    return sum(math.prod(jnp.shape(x)) * jnp.result_type(x).itemsize for x in jax.tree.leaves(tree))


def with_exchanges(info: Info, count: Array) -> Info:
    """Adds `count` messages in each direction to a round's info, of the size of the clients'."""
    assert info.bytes_down and info.bytes_up
    down, up = (Bytes(x.messages + count, x.each) for x in (info.bytes_down, info.bytes_up))
    return info._replace(messages=info.messages + 2 * count, bytes_down=down, bytes_up=up)


def count_traffic(history: list[Record], model: PyTree) -> dict[str, int]:
    """Totals the counts of a history, and its `bytes` in both directions.

    Messages whose bytes were not counted are taken for as large as `model`, with a warning.
    """
    traffic = {name: int(sum(record.get(name, 0) for record in history)) for name in COUNTS[1:]}
    if history and not traffic["updates"]:
        raise MeteraxError("No update arrived. Lower --dropout, --message_loss or --delay.")
    if uncounted := sum(x.get("messages", 0) for x in history if "bytes_up" not in x):
        warning = (
            f"The bytes of {uncounted:.0f} messages were not counted, so each is taken for a whole "
            "model. An algorithm should return the Info that its round gives."
        )
        warnings.warn(warning, MeteraxWarning, 2)
        for name in ("bytes_down", "bytes_up"):
            traffic[name] += int(uncounted * count_bytes(model) / 2)
    return traffic | {"bytes": traffic["bytes_down"] + traffic["bytes_up"]}
