"""What a training cost the network."""

import math
from typing import Any

import jax

from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Record


def count_traffic(
    history: list[Record], message: Any, rate_flag: str = "--client_rate"
) -> dict[str, int]:
    """Totals of the rounds' counts, and `bytes` for messages of the size of the tree `message`."""
    names = ("updates", "dropped", "lost", "messages")
    traffic = {name: int(sum(record[name] for record in history)) for name in names}
    if _diverged(history):
        raise MeteraxError(f"Training diverged: its updates are not finite. Lower {rate_flag}.")
    if not traffic["updates"]:
        raise MeteraxError("No update arrived. Lower --dropout, --message_loss or --delay.")
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(message))
    return traffic | {"bytes": traffic["messages"] * size}


def _diverged(history: list[Record]) -> bool:
    """Whether no update was finite, or they stopped being so before validation kept a model."""
    stuck = [not record["updates"] for record in history if record["updates"] or record["dropped"]]
    kept = any(math.isfinite(record.get("validation", math.nan)) for record in history)
    return bool(stuck) and stuck[-1] and (all(stuck) or not kept)
