"""Backtests: a test span, the forecasts that a model would have made on it, and their scores."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Protocol

import jax
import numpy as np
import pandas as pd

from meterax.common import processes
from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import Split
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
from meterax.forecasting.backtests import (
    Cases,
    Forecasts,
    Quantiles,
    by_level,
    columns,
    rolling_cases,
)
from meterax.forecasting.forecaster import Forecaster
from meterax.forecasting.networks.baselines import BASELINES, REFERENCE
from meterax.forecasting.quantiles import BAND, DECILES
from meterax.forecasting.totals import Groups, Totals, reconcile

# An RMSE below this is rounding: the home is flat, and a ratio to it would mean nothing.
_NO_ERROR_KW = 1e-6
_ROWS_AT_ONCE, _LEAST_SHARE_OF_A_GROUP = 2**20, 0.9


class Backtestable(Protocol):
    def backtest(self, readings: Readings, cases: Cases) -> Forecasts | Quantiles: ...


class Backtest:
    """Origins a horizon apart. `new` names the meters that no method is trained on.

    `levels` are those of the quantiles to keep beside q10 and q90. Forecasts are issued `lead`
    steps before their origins.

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
        lead: int = 0,
    ) -> None:
        self.readings, self.split, self.horizon, self.levels = readings, split, horizon, levels
        self.cases = rolling_cases(readings, split.test_from, split.test_until, horizon, lead)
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

    def with_totals(
        self, forecaster: Forecaster, made: Forecasts | Quantiles, groups: Groups
    ) -> Totals:
        model = forecaster.with_quantiles(self.levels + DECILES)
        return reconcile(model, self.readings, self.cases, made, groups)

    def score_totals(self, totals: Totals) -> pd.DataFrame:
        """A row for each group, from the intervals in which nine tenths of its meters were read.

        The error is that of those meters' sum, so nothing that is filled in is scored.
        """
        read, count = np.isfinite(self.actual), len(totals.groups)

        def added(values: np.ndarray) -> np.ndarray:
            return totals.members @ np.nan_to_num(values).reshape(len(values), -1)

        enough = added(1.0 * read) >= _LEAST_SHARE_OF_A_GROUP * added(
            1.0 * np.isfinite(totals.homes.kw)
        )
        kw, q10, q90 = (np.where(enough, x.reshape(count, -1), np.nan) for x in totals.sums[:3])
        actual = kw + added(self.actual - totals.homes.kw)
        scores = point_scores(actual, kw) | interval_scores(actual, q10, q90)
        reference = point_scores(actual, actual - added(self.actual - self.reference.kw) + 0 * kw)[
            "rmse"
        ]
        ratio = scores["rmse"] / np.where(reference > _NO_ERROR_KW, reference, np.nan)
        found = {name: scores[name] for name in ("rmse", "mae", "pinball", "coverage_80")}
        return pd.DataFrame(
            {"meters": np.diff(totals.members.indptr), "rmse_ratio": ratio} | found, totals.groups
        )

    def total_frame(self, totals: Totals) -> pd.DataFrame:
        """As `frames`, with the `meters` in each sum. `actual_kw` needs every one of them."""
        possible, shape = self.cases.possible[..., None], totals.sums.kw.shape
        counts = (totals.members @ (1.0 * possible[..., 0])).astype(int)
        actual = totals.members @ np.where(possible, self.actual, 0).reshape(len(possible), -1)
        values = columns(self.kept(totals.sums)) | {
            "actual_kw": actual.reshape(shape).astype(np.float32)
        }
        values["meters"] = np.broadcast_to(counts[..., None], shape)
        return pd.concat(
            self._frames("group", totals.groups, counts > 0, values), ignore_index=True
        )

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
        return self._frames("meter", self.meters, possible, values)

    def _frames(
        self,
        key: str,
        labels: Sequence[str],
        possible: np.ndarray,
        values: Mapping[str, np.ndarray],
    ) -> Iterator[pd.DataFrame]:
        names, times = pd.Index(labels), self.readings.times
        count = max(1, _ROWS_AT_ONCE // self.cases.targets.size)
        for first in range(0, len(names), count):
            meter, origin = np.nonzero(possible[first : first + count])
            meter, targets = meter + first, self.cases.targets[origin]
            keys = {
                key: names[meter.repeat(targets.shape[1])],
                "origin": times[targets[:, 0].repeat(targets.shape[1])],
                "time": times[targets.ravel()],
            }
            yield pd.DataFrame(keys | {k: kw[meter, origin].ravel() for k, kw in values.items()})
