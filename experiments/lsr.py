"""Trains load super-resolution, and compares it with interpolation on a test span.

  meterax lsr --data=homes.csv --from_step=15min --to_step=5min --out=runs/lsr
  meterax lsr --data=minutes.csv --method=arbitrary --from_step=30min --to_step=1min

unsupervised needs nothing finer than --from_step. arbitrary learns from finer readings, and its
model then makes any step. Without --data it uses simulated households.
"""

import dataclasses
import sys
from typing import Any

import pandas as pd
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.data import clock
from meterax.common.settings import setting
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.comparisons.upsampling import UpsampleComparison
from meterax.experiments.report import upsample_report
from meterax.experiments.runs import results, run_flags
from meterax.experiments.runs.folder import RunFolder, in_run_folder
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.trainings import setup_facts, trainings
from meterax.lsr import FittedUpsampler, UpsamplerSettings, fit_upsampler, save_upsampler
from meterax.lsr.cells import check_finer
from meterax.lsr.fitting import fit_federated_upsampler
from meterax.lsr.settings import (
    DEFAULT_METHOD,
    METHODS,
    FederatedUpsamplerSettings,
    upsampler_settings,
)
from meterax.lsr.task import obstacle
from meterax.synthetic import Simulation


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Flags(FederatedUpsamplerSettings, UpsamplerSettings):
    federated: bool = setting(False, "Train across the meters by FedAvg; each keeps its readings.")

    def __post_init__(self) -> None:
        UpsamplerSettings.__post_init__(self)


FLAGS = run_flags.define("lsr", METHODS, DEFAULT_METHOD)
flags.DEFINE_string("from_step", None, "The coarse step; by default the data's.", FLAGS)
flags.DEFINE_string(
    "to_step", None, "The fine step; by default the data's if that is finer, or a third.", FLAGS
)
flags.DEFINE_list(
    "test_noise", "0.2,0.3", "Also score with this much noise, in a meter's deviations.", FLAGS
)
flags.DEFINE_list("test_steps", None, "Also score the models of any factor at these steps.", FLAGS)
cli.define_keep_energy(FLAGS)
run_flags.define_settings(FLAGS, _Flags)


@in_run_folder
def main(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, _Flags, _settings)
    noise = _noise_levels(values.test_noise)

    size = (2, 8) if values.preset == "quick" else (8, 60)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1min")).only_load()
    steps = _steps(values, readings)
    variants = _possible(variants, readings, steps, skip="all" in values.method)
    readings, split = run_flags.cut(values, readings)
    comparison = UpsampleComparison(readings, split, *steps, noise, values.keep_energy)
    others = [
        UpsampleComparison(readings, split, steps[0], step, noise, values.keep_energy)
        for step in _test_steps(values.test_steps or [], readings, steps[0])
    ]
    run.start(readings)
    results.announce_left_out("Not scored", comparison.not_scored)

    def fit(variant: Variant, seed: int, monitor: Monitor) -> FittedUpsampler:
        own = _part(UpsamplerSettings, variant.settings)
        problem = readings.between(0, split.test_from), *steps, variant.method, own
        start = readings.edges[split.validation_from]
        if not variant.settings.federated:
            return fit_upsampler(*problem, validation_from=start, seed=seed, monitor=monitor)
        federation = _part(FederatedUpsamplerSettings, variant.settings)
        return fit_federated_upsampler(
            *problem, federation, validation_from=start, seed=seed, monitor=monitor
        )

    for training in trainings(values, run, variants, fit, save_upsampler):
        comparison.add_trained(training)
        for other in [] if training.fitted.upsampler.network.factor else others:
            other.add_trained(training)
        if training.first:
            not_trained = training.fitted.left_out
            results.announce_left_out("Not trained on", not_trained)
    upsample_report.publish(run, comparison, others, setup_facts(variants, not_trained))


def _settings(method: str, preset: str, **changes: Any) -> _Flags:
    alone = [
        field.name
        for field in dataclasses.fields(FederatedUpsamplerSettings)
        if field.name in changes
    ]
    if alone and "federated" not in changes:
        raise MeteraxError(f"--{alone[0]} is for a federation. Give --federated too.")
    return _Flags(**vars(upsampler_settings(method, preset)) | changes)


def _part(kind: Any, settings: _Flags) -> Any:
    return kind(**{field.name: getattr(settings, field.name) for field in dataclasses.fields(kind)})


def _noise_levels(texts: list[str]) -> list[float]:
    levels = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce")
    if not levels.between(0, 100).all():
        raise MeteraxError("--test_noise takes numbers from 0 to 100, such as 0.2,0.3.")
    return sorted(set(levels[levels > 0].astype(float).tolist()))


def _steps(values: flags.FlagValues, readings: Readings) -> tuple[pd.Timedelta, pd.Timedelta]:
    simulated = not (values.data or values.step)
    coarse = clock.parse_step(values.from_step or ("15min" if simulated else readings.step))
    usual = readings.step if readings.step < coarse and not simulated else coarse / 3
    fine = clock.parse_step(values.to_step or usual)
    if coarse < readings.step:
        have = clock.format_step(readings.step)
        raise MeteraxError(f"The readings are {have} apart. Give --from_step={have} or longer.")
    check_finer(coarse, fine)
    return coarse, fine


def _test_steps(texts: list[str], readings: Readings, coarse: pd.Timedelta) -> list[pd.Timedelta]:
    steps = list(dict.fromkeys(map(clock.parse_step, texts)))
    if not all(readings.step <= step < coarse for step in steps):
        have, longest = map(clock.format_step, (readings.step, coarse))
        raise MeteraxError(f"--test_steps takes steps from the data's {have} to below {longest}.")
    return steps


def _possible(
    variants: list[Variant],
    readings: Readings,
    steps: tuple[pd.Timedelta, pd.Timedelta],
    skip: bool,
) -> list[Variant]:
    """With `skip`, methods that these readings do not allow are left out, unless that is all."""
    reasons = {v.label: why for v in variants if (why := obstacle(v.method, readings.step, *steps))}
    if reasons and not (skip and len(reasons) < len(variants)):
        raise MeteraxError(next(iter(reasons.values())))
    if reasons:
        cli.say(f"Left out, as they need finer readings or a whole factor: {', '.join(reasons)}")
    return [variant for variant in variants if variant.label not in reasons]


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
