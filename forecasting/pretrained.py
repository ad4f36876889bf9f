"""The forecaster that comes with the package. docs/model-card.md says what it learned from."""

import functools

import jax
import pandas as pd

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.errors import MeteraxError
from meterax.common.store.weights import read_weights
from meterax.common.types import Params
from meterax.forecasting.covariates import choose_covariates
from meterax.forecasting.dayahead.calendar import rest_day
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.networks.analog import AnalogNet

SHORTEST_STEP, LONGEST_STEP = pd.Timedelta(minutes=5), pd.Timedelta(hours=1)
LONGEST_HORIZON_DAYS = 7


def pretrained_forecaster(
    readings: Readings,
    horizon: int | None = None,
    *,
    covariates: str = "",
    country: str | None = None,
) -> Forecaster:
    """The packaged model, set up for readings like these. It learns nothing from them.

    Args:
        readings: at a step of up to an hour. Any finer than 5 minutes are forecast at 5 minutes.
        horizon: steps to forecast, up to a week; by default a day.
        covariates: as in `ForecasterSettings`; by default the temperature, if there is one.
        country: whose weekend and public holidays to know, such as `GB-ENG`.
    """
    per_day = clock.steps_per_day(max(readings.step, SHORTEST_STEP))
    horizon = per_day if horizon is None else horizon
    if reason := out_of_range(per_day, horizon):
        raise MeteraxError(
            f"The pretrained model {reason}. Train one with `meterax federated`, and give it as "
            "--model."
        )
    chosen = choose_covariates(readings, covariates, country)
    rest = rest_day(country, readings.edges[-1])
    network = AnalogNet(per_day, horizon, covariates=chosen, rest_day=rest)
    params = jax.tree.map(lambda leaf: leaf[None], pretrained_params())
    return Forecaster(network, params, country=country or None, conformal=False)


def out_of_range(per_day: int, horizon: int) -> str | None:
    """Why the packaged weights do not suit this step and horizon, if they do not."""
    if not SHORTEST_STEP <= (step := clock.DAY / per_day) <= LONGEST_STEP:
        return f"is for steps from 5min to 1h, not {clock.format_step(step)}"
    if horizon > LONGEST_HORIZON_DAYS * per_day:
        return f"forecasts up to a week, which is {LONGEST_HORIZON_DAYS * per_day} steps"
    return None


@functools.cache
def pretrained_params() -> Params:
    return read_weights("meterax.forecasting.networks", "analog.npz")
