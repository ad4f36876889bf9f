"""Trains load super-resolution, and compares it with interpolation on a test span.

  meterax lsr --data=homes.csv --from_step=15min --to_step=5min --out=runs/lsr
  meterax lsr --data=minutes.csv --method=arbitrary --from_step=30min --to_step=1min

unsupervised needs nothing finer than --from_step. arbitrary learns from finer readings, and its
model then makes any step. Without --data it uses simulated households.
"""

import dataclasses
import sys

import pandas as pd
from absl import flags

from meterax.common import MeteraxError, Readings
from meterax.common.data import clock
from meterax.common.data.splits import split_in_time
from meterax.common.settings import setting
from meterax.common.training import Monitor
from meterax.experiments import cli
from meterax.experiments.report import upsample_report
from meterax.experiments.runs import machines, results, run_flags
from meterax.experiments.runs.folder import RunFolder, unless_finished
from meterax.experiments.runs.run_flags import Variant, only_fields
from meterax.experiments.runs.trainings import trainings
from meterax.experiments.runs.upsample_comparison import UpsampleComparison
from meterax.federated import UpsamplerFederation, fit_federated_upsampler
from meterax.lsr import FittedUpsampler, UpsamplerSettings, fit_upsampler, save_upsampler
from meterax.lsr.settings import DEFAULT_METHOD, METHODS, upsampler_settings
from meterax.lsr.steps import check_finer
from meterax.lsr.task import obstacle
from meterax.synthetic import Simulation


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Flags(UpsamplerFederation, UpsamplerSettings):
    federated: bool = setting(False, "Train across the meters by FedAvg; each keeps its readings.")


FLAGS = flags.FlagValues()
run_flags.define(FLAGS, "lsr", METHODS, DEFAULT_METHOD)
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


def main(values: flags.FlagValues) -> None:
    machines.use_every_core()
    unless_finished(_compare, values)


def _compare(values: flags.FlagValues, run: RunFolder) -> None:
    variants = run_flags.variants(values, METHODS, _Flags)
    settings = {variant.label: _settings(variant, values.preset) for variant in variants}
    noise = _noise_levels(values.test_noise)

    size = (2, 8) if values.preset == "quick" else (8, 60)
    readings = run_flags.load_or_simulate(values, Simulation(*size, step="1min")).only_load()
    steps = _steps(values, readings)
    variants = _possible(variants, readings, steps, skip="all" in values.method)
    dates = values.train_from, values.test_from, values.test_until
    split = split_in_time(readings, *dates, values.validation_days)
    readings, split = readings.between(split.train_from, split.test_until), split.from_zero()
    comparison = UpsampleComparison(readings, split, *steps, noise, values.keep_energy)
    others = [
        UpsampleComparison(readings, split, steps[0], step, noise, values.keep_energy)
        for step in _test_steps(values.test_steps or [], readings, steps[0])
    ]
    run.start(readings)
    results.announce_left_out("Not scored", comparison.not_scored)

    def fit(variant: Variant, seed: int, monitor: Monitor) -> FittedUpsampler:
        own, federation = settings[variant.label]
        problem = readings.between(0, split.test_from), *steps, variant.method, own
        start = readings.edges[split.validation_from]
        if federation is None:
            return fit_upsampler(*problem, validation_from=start, seed=seed, monitor=monitor)
        return fit_federated_upsampler(
            *problem, federation, validation_from=start, seed=seed, monitor=monitor
        )

    for training in trainings(values, run, variants, fit):
        comparison.add_trained(training)
        for other in [] if training.fitted.upsampler.network.factor else others:
            other.add_trained(training)
        if training.first:
            not_trained = training.fitted.left_out
            results.announce_left_out("Not trained on", not_trained)
            save_upsampler(training.fitted.upsampler, run.result("model"), overwrite=True)
    chosen = {
        v.label: {k: x for part in settings[v.label] if part for k, x in vars(part).items()}
        for v in variants
    }
    extra = {"model": variants[0].label, "settings": chosen, "not_trained": not_trained}
    upsample_report.publish(run, comparison, others, extra)


def _settings(
    variant: Variant, preset: str
) -> tuple[UpsamplerSettings, UpsamplerFederation | None]:
    changes = variant.changes
    own = upsampler_settings(variant.method, preset, **only_fields(UpsamplerSettings, changes))
    federation = only_fields(UpsamplerFederation, changes)
    if federation and "federated" not in changes:
        raise MeteraxError(f"--{next(iter(federation))} is for a federation. Give --federated too.")
    return own, UpsamplerFederation(**federation) if changes.get("federated") else None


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
