"""What rounds cost the network."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Record
from meterax.common.types import Array, PyTree


class Info(NamedTuple):
    """Counts of a round. They add up over rounds.

    Attributes:
        loss: sum of the training losses behind `updates`.
        updates: client updates that the server merged.
        dropped: those that it refused because they were not finite.
        lost: those that never came.
        messages: models and updates sent, lost ones too.
    """

    loss: Array
    updates: Array
    dropped: Array
    lost: Array
    messages: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bytes:
    """A count of messages of one size. Their product would overflow on a device."""

    messages: Array
    each: int = dataclasses.field(metadata={"static": True})

    def item(self) -> int:
        return int(self.messages) * self.each


class MeteredInfo(NamedTuple):
    """An `Info`, and the bytes of the messages to the clients and from them."""

    loss: Array
    updates: Array
    dropped: Array
    lost: Array
    messages: Array
    bytes_down: Bytes
    bytes_up: Bytes


RoundInfo = Info | MeteredInfo


def count_bytes(tree: PyTree) -> int:
    return sum(math.prod(jnp.shape(x)) * jnp.result_type(x).itemsize for x in jax.tree.leaves(tree))


def with_exchanges(info: RoundInfo, count: Array) -> RoundInfo:
    """With `count` more messages in each direction, of the size of the clients'."""
    if isinstance(info, MeteredInfo):
        down, up = (Bytes(part.messages + count, part.each) for part in info[-2:])
        info = info._replace(bytes_down=down, bytes_up=up)
    return info._replace(messages=info.messages + 2 * count)


def count_traffic(history: list[Record], message: PyTree) -> dict[str, int]:
    """Totals of the rounds' counts, and their `bytes`.

    Where a round has not counted its bytes, each of its messages is taken for one like `message`.
    """
    names = ("updates", "dropped", "lost", "messages")
    traffic = {name: int(sum(record.get(name, 0) for record in history)) for name in names}
    if history and not traffic["updates"]:
        raise MeteraxError("No update arrived. Lower --dropout, --message_loss or --delay.")
    each = count_bytes(message) / 2
    for name in ("bytes_down", "bytes_up"):
        traffic[name] = int(sum(r.get(name, r.get("messages", 0) * each) for r in history))
    return traffic | {"bytes": traffic["bytes_down"] + traffic["bytes_up"]}
