"""Backtests: a test span, the forecasts that a model would have made on it, and their scores."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import pandas as pd

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import Split, split_in_time
from meterax.common.errors import MeteraxError
from meterax.common.evaluation.metrics import (
    decile_scores,
    interval_scores,
    point_scores,
    share_below,
)
from meterax.common.evaluation.significance import (
    CRITICAL_VALUE,
    diebold_mariano,
    summarize,
    worst_tenth,
)
from meterax.forecasting.appliances.forecaster import ApplianceForecaster
from meterax.forecasting.appliances.scoring import ApplianceBacktest
from meterax.forecasting.appliances.spans import select_appliances, split_each_home
from meterax.forecasting.backtests import (
    Cases,
    Forecasts,
    Quantiles,
    by_level,
    columns,
    rolling_cases,
)
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.horizons import at_step, shortened_horizon
from meterax.forecasting.networks.baselines import BASELINES, REFERENCE
from meterax.forecasting.quantiles import BAND, DECILES
from meterax.forecasting.store import AnyForecaster

# An RMSE below this is rounding: the home is flat, and a ratio to it would mean nothing.
_NO_ERROR_KW = 1e-6
_ROWS_AT_ONCE = 2**20


class Backtestable(Protocol):
    def backtest(self, readings: Readings, cases: Cases) -> Forecasts | Quantiles: ...


class Backtest:
    """Origins a horizon apart. `new` names the meters that no method is trained on.

    `levels` are those of the quantiles to keep beside q10 and q90.

    Of several processes, each forecasts its own `readings`. `meters`, `scored`, `new` and the
    scores cover those of all, the leader's first.
    """

    def __init__(
        self,
        readings: Readings,
        split: Split,
        horizon: int,
        new: Collection[str] = (),
        levels: tuple[float, ...] = (),
    ) -> None:
        self.readings, self.split, self.horizon, self.levels = readings, split, horizon, levels
        self.cases = rolling_cases(readings, split.test_from, split.test_until, horizon)
        self.actual = self.cases.actual(readings)
        self.meters = processes.all_names(readings.meters)
        self.scored = processes.concatenate(np.isfinite(self.actual).any((1, 2)))
        self.new = pd.Index(self.meters).isin(new)
        if not (self.scored & ~self.new).any():
            raise MeteraxError(
                "Too little history: no meter has a day of readings in the week before a reading "
                "of the test span. Choose another --test_from."
            )
        unscored = np.array(self.meters)[~self.scored].tolist()
        self.not_scored = dict.fromkeys(
            unscored, "no test readings with a day of history before them"
        )
        training = readings.load[:, split.train_from : split.validation_from]
        self._span = np.fmax.reduce(training, 1) - np.fmin.reduce(training, 1)
        self.reference = self.forecast(self.baseline(REFERENCE))

    def baseline(self, name: str) -> Forecaster:
        return Forecaster(
            BASELINES[name](clock.steps_per_day(self.readings.step), self.horizon), {}
        )

    def forecast(self, forecaster: Backtestable) -> Forecasts | Quantiles:
        """With the deciles that `score` needs, from a model that can give them."""
        if isinstance(forecaster, Forecaster):
            forecaster = forecaster.with_quantiles(self.levels + DECILES)
        return forecaster.backtest(self.readings, self.cases)

    def kept(self, made: Forecasts | Quantiles) -> Forecasts | Quantiles:
        """Without the deciles that nobody asked for."""
        others = {at: q for at, q in by_level(made).items() if at in set(self.levels) - set(BAND)}
        band = made.kw, made.q10, made.q90
        # A copy, since a view would hold on to them.
        return jax.tree.map(np.array, Quantiles(*band, others) if others else Forecasts(*band))

    def calibration(self, made: Forecasts | Quantiles) -> dict[str, float]:
        """For each quantile, the share of readings below it: the mean over households."""
        actual, shares = self.actual.reshape(len(self.actual), -1), {}
        for level, quantile in by_level(made).items():
            below = processes.concatenate(
                share_below(actual, quantile.reshape(actual.shape), level)
            )
            shares[f"{level:g}"] = float(np.nanmean(below))
        return shares

    def score(self, made: Forecasts | Quantiles) -> pd.DataFrame:
        """A row for each meter.

        Beside the scores of `metrics`, `rmse_ratio` is the RMSE divided by the seven-day mean's,
        and `nrmse` by the home's range, as in the papers that scale readings from 0 to 1.
        """
        arrays = self.actual, made.kw, made.q10, made.q90, self.reference.kw
        actual, kw, q10, q90, reference = (x.reshape(len(x), -1) for x in arrays)
        scores = point_scores(actual, kw) | interval_scores(actual, q10, q90)
        quantiles = by_level(made)
        deciles = [quantiles.get(level, made.kw * np.nan).reshape(kw.shape) for level in DECILES]
        scores |= decile_scores(actual, deciles)
        reference = point_scores(actual, reference)["rmse"]
        relative = {
            "rmse_ratio": scores["rmse"] / np.where(reference > _NO_ERROR_KW, reference, np.nan),
            "nrmse": scores["rmse"] / np.where(self._span > 0, self._span, np.nan),
        }
        own = pd.DataFrame(relative | scores)
        return pd.DataFrame(processes.concatenate(own.to_numpy(float)), columns=own.columns)

    def summary(
        self, scores: pd.DataFrame, among: np.ndarray | None = None
    ) -> dict[str, dict[str, float]]:
        """Over the meters `among` [meters]; by default those that are not new."""
        chosen = scores[~self.new if among is None else among]
        found = {str(name): summarize(x.to_numpy())._asdict() for name, x in chosen.items()}
        found["rmse_ratio"]["worst_tenth"] = worst_tenth(chosen.rmse_ratio.to_numpy())
        return found

    def significance(self, made: Forecasts, other: Forecasts) -> dict[str, int]:
        """In how many households the Diebold-Mariano test finds `made` better, and worse."""
        actual, first, second = (x.reshape(len(x), -1) for x in (self.actual, made.kw, other.kw))
        found = processes.concatenate(diebold_mariano(actual, first, second, self.horizon))[
            self.scored
        ]
        better, worse = int((found < -CRITICAL_VALUE).sum()), int((found > CRITICAL_VALUE).sum())
        return {"better": better, "undecided": len(found) - better - worse, "worse": worse}

    def rows(self, scores: pd.DataFrame) -> pd.DataFrame:
        """The scores of the meters that have any, with their names."""
        keys = pd.DataFrame({"meter": self.meters, "new": self.new})
        return keys.join(scores.astype(np.float32))[self.scored]

    def frames(self, made: Forecasts | Quantiles) -> Iterator[pd.DataFrame]:
        """`meter, origin, time, kw, q10, q90`, the `levels` and `actual_kw`, a part at a time."""
        possible, own = processes.concatenate(self.cases.possible), columns(self.kept(made))
        own["actual_kw"] = self.actual
        values = {name: processes.concatenate(kw) for name, kw in own.items()}
        names, times = pd.Index(self.meters), self.readings.times
        count = max(1, _ROWS_AT_ONCE // self.cases.targets.size)
        for first in range(0, len(names), count):
            meter, origin = np.nonzero(possible[first : first + count])
            meter, targets = meter + first, self.cases.targets[origin]
            keys = {
                "meter": names[meter.repeat(targets.shape[1])],
                "origin": times[targets[:, 0].repeat(targets.shape[1])],
                "time": times[targets.ravel()],
            }
            yield pd.DataFrame(keys | {k: kw[meter, origin].ravel() for k, kw in values.items()})


class Backtested(NamedTuple):
    """The rows of a run's `households.csv` and `predictions.parquet`, for one forecaster."""

    scores: pd.DataFrame
    predictions: pd.DataFrame


def backtest(
    forecaster: AnyForecaster,
    readings: Readings,
    test_from: clock.Stamp | None = None,
    test_until: clock.Stamp | None = None,
    *,
    horizon: int | None = None,
) -> Backtested:
    """Scores a forecaster of any kind, with each forecast made from the readings before its origin.

    The test span is by default the last fifth of the readings, and the `horizon` the model's.
    """
    test: Any = backtest_for(forecaster, readings, test_from, test_until, horizon)
    made = test.forecast(forecaster)
    return Backtested(test.rows(test.score(made)), pd.concat(test.frames(made), ignore_index=True))


def backtest_for(
    forecaster: AnyForecaster,
    readings: Readings,
    test_from: clock.Stamp | None,
    test_until: clock.Stamp | None,
    horizon: int | None,
) -> Backtest | ApplianceBacktest:
    readings = at_step(readings, forecaster.step)
    horizon = shortened_horizon(forecaster.horizon, horizon)
    if isinstance(forecaster, ApplianceForecaster):
        readings = select_appliances(readings, forecaster.appliances)
        return ApplianceBacktest(
            readings, split_each_home(readings, None, test_from, test_until), horizon
        )
    split = split_in_time(readings, None, test_from, test_until, validate=False)
    return Backtest(
        readings.between(split.train_from, split.test_until),
        split.from_zero(),
        horizon,
        levels=getattr(forecaster, "levels", ()),
    )
