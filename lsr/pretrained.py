"""The upsampler that comes with the package. docs/model-card.md says what it learned from."""

import functools

import pandas as pd

from meterax.common.data import clock
from meterax.common.errors import MeteraxError
from meterax.common.store.models import read_weights
from meterax.common.types import Params
from meterax.lsr.networks.cascade import CascadeNet
from meterax.lsr.upsampler import Upsampler

_MINUTE = pd.Timedelta(minutes=1)
_SHORTEST, _LONGEST = 5 * _MINUTE, 60 * _MINUTE


def pretrained_upsampler(from_step: clock.Step) -> Upsampler:
    """The packaged generative model, for readings from 5 minutes to an hour apart.

    It makes any step down to a minute, and by default 5 minutes where that is finer.
    """
    step = clock.parse_step(from_step)
    if not _SHORTEST <= step <= _LONGEST:
        remedy = "Give --step=5min or longer, or train" if step < _SHORTEST else "Train"
        raise MeteraxError(
            f"The pretrained model reads steps from 5min to 1h, not {clock.format_step(step)}. "
            f"{remedy} one with `meterax lsr` and give it as --model."
        )
    to_step = _SHORTEST if step > _SHORTEST else _MINUTE
    return Upsampler(pretrained_network(step // _MINUTE), _variables(), step, to_step)


def pretrained_network(minutes: int) -> CascadeNet:
    """For intervals of that length. The same weights serve every length."""
    return CascadeNet(units=128, depth=3, parts=minutes)


@functools.cache
def _variables() -> Params:
    return {"params": read_weights("meterax.lsr.networks", "cascade.npz")}
