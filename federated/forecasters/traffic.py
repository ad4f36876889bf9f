"""What a training cost the network."""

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
    if traffic["dropped"] and not traffic["updates"]:
        raise MeteraxError(f"Training diverged: no update was finite. Lower {rate_flag}.")
    if not traffic["updates"]:
        raise MeteraxError("No update arrived. Lower --dropout, --message_loss or --delay.")
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(message))
    return traffic | {"bytes": traffic["messages"] * size}
