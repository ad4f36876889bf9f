"""Which fine steps can be made of a coarse one."""

import pandas as pd

from meterax.common.data import clock
from meterax.common.errors import MeteraxError

_MOST_FACTOR = 3600


def check_finer(from_step: pd.Timedelta, to_step: pd.Timedelta) -> None:
    coarse, fine = clock.format_step(from_step), clock.format_step(to_step)
    if to_step >= from_step:
        raise MeteraxError(f"{fine} is not finer than {coarse}. Give a shorter --to_step.")
    if from_step / to_step > _MOST_FACTOR:
        raise MeteraxError(
            f"{fine} is more than {_MOST_FACTOR} times finer than {coarse}. "
            "Give a longer --to_step."
        )
