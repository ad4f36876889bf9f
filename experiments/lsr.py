"""Trains load super-resolution, and compares it with interpolation on a test span.

  meterax lsr --data=homes.csv --from_step=15min --to_step=5min --out=runs/lsr
  meterax lsr --data=minutes.csv --method=arbitrary --from_step=30min --to_step=1min

unsupervised needs nothing finer than --from_step. arbitrary learns from finer readings, and its
model then makes any step. So does generative, whose samples have real peaks. Without --data it
uses simulated households.
"""

import sys
from typing import Any

import jax
import numpy as np
import pandas as pd
from absl import flags

from meterax.common.data import clock
from meterax.common.data.readings import Readings
from meterax.common.data.splits import hold_out
from meterax.common.errors import MeteraxError
from meterax.common.training.loop import Monitor
from meterax.experiments import cli
from meterax.experiments.runs import run_flags
from meterax.experiments.runs.experiment import FederatedExperiment
from meterax.experiments.runs.report import (
    MAE,
    RMSE,
    RMSE_RATIO,
    Chart,
    Column,
    Metrics,
    Report,
    Shown,
    Table,
    label_panels,
    learning_curves,
    neighbour_agreement,
    ranking,
    score_table,
    seed_means,
    tested,
    tsne,
)
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.scoreboard import Scoreboard, Trial
from meterax.lsr.cascade import MEAN_DRAWS
from meterax.lsr.chunks import Draws, Estimate, check_finer
from meterax.lsr.constraints import fill_nearest
from meterax.lsr.scoring import (
    BORROWED,
    INTERPOLATIONS,
    OF_SAMPLES,
    REFERENCE,
    SAMPLES,
    Donors,
    UpsamplingTest,
)
from meterax.lsr.settings import (
    DEFAULT_METHOD,
    METHODS,
    UpsamplerSettings,
    idle_settings,
    upsampler_settings,
)
from meterax.lsr.task import obstacle
from meterax.lsr.training import FittedUpsampler, fit_upsampler
from meterax.lsr.upsampler import save_upsampler
from meterax.synthetic.households import Simulation

_FEWEST_DONORS, _EXAMPLE_INTERVALS = 4, 36
_NOISE_LEVELS, _NOISY_COPIES = (0.1, 0.2, 0.3), 150
_OF_SHAPE = Column("fce", "FCE kW", "{:.4g}", 0), Column("cpe", "CPE %", "{:.2f}", 0)
_ERRORS = RMSE_RATIO, RMSE, MAE, *_OF_SHAPE
_ERRORS_NOTE = (
    "Medians over meters; ± is the deviation over seeds. The ratio is to repeating the coarse "
    "reading. FCE is the mean error of a day's spectrum. CPE is the error in the number of "
    "sudden changes, in percent of the values, wherever they fall."
)
_NOISE_NOTE = "Gaussian noise is added to the coarse readings, and their energy is not enforced."
_PEAKS = (
    Column("crps_ratio", "CRPS ratio", ideal=0),
    Column("coverage_80", "80% coverage", "{:.2f}", 0.8),
    Column("daily_peak", "daily peak", "{:.2f}", 1),
    Column("high_energy", "high energy", "{:.2f}", 1),
    Column("mean_ramp", "mean ramp", "{:.2f}", 1),
    Column("duration_error", "duration curve %", "{:.1f}", 0),
)
_PEAKS_NOTE = (
    "Medians over meters. The CRPS ratio is to repeating the reading; for a single estimate it "
    "is the ratio of MAEs. The daily peak, the energy above a meter's 95th percentile and the "
    "mean change between steps are shares of the truth, so 1 is right. The last column is the "
    "error of the load-duration curve, in percent of the mean load. Samples are plausible, not "
    "measured."
)
_CURVES_NOTE = (
    "Means over seeds, with the noise of training. Errors are in each meter's deviations."
)


class SuperResolution(FederatedExperiment):
    """Has a test and a board for --to_step, and then for each of --test_steps."""

    methods, default_method = METHODS, DEFAULT_METHOD
    settings, presets = UpsamplerSettings, staticmethod(upsampler_settings)
    idle = staticmethod(idle_settings)
    save = staticmethod(save_upsampler)
    test: UpsamplingTest

    def prepare(self) -> Readings:
        values, noise = self.values, _noise_levels(self.values.test_noise)
        size = (2, 8) if values.preset == "quick" else (8, 60)
        readings = run_flags.load_or_simulate(values, Simulation(*size, step="1min")).only_load()
        self.steps = coarse, fine = _steps(values, readings)
        self.variants = _possible(self.variants, readings, self.steps, skip="all" in values.method)
        readings, split = run_flags.cut(values, readings, by_time=self.private)
        new = hold_out(readings.meters, values.holdout, values.seed)
        self.past = readings.between(0, split.test_from).without(new)
        test_on = readings.select(new) if new else readings
        self.validation_from = readings.edges[split.validation_from]
        self.tests = [
            (UpsamplingTest(test_on, split, coarse, step, noise, values.keep_energy), Scoreboard())
            for step in (fine, *_test_steps(values.test_steps or [], readings, coarse))
        ]
        self.test, self.board = self.tests[0]
        self.samplers: dict[str, Estimate] = {}
        for test, board in self.tests:
            self._score_baselines(test, board)
        return readings

    def _score_baselines(self, test: UpsamplingTest, board: Scoreboard) -> None:
        for name, estimate in INTERPOLATIONS.items():
            board.add(name, estimate, test.score(estimate), is_baseline=True)
        if self.past.length * self.past.step < _FEWEST_DONORS * test.given.step:
            return
        donors = Donors(self.past, test.given.step, test.actual.step)
        if len(donors.shapes):
            mean = donors.estimate(Draws(MEAN_DRAWS, stratified=True)).mean()
            scores = test.score(mean, donors.estimate(Draws(SAMPLES)))
            board.add(BORROWED, mean, scores, is_baseline=True)

    def fit(self, variant: Variant, seed: int, monitor: Monitor) -> FittedUpsampler:
        return fit_upsampler(
            self.past,
            *self.steps,
            variant.method,
            variant.settings,
            validation_from=self.validation_from,
            seed=self.training_seed(variant, seed),
            monitor=monitor,
        )

    def score(self, trial: Trial) -> None:
        upsampler = trial.fitted.upsampler
        for test, board in self.tests[: 1 if upsampler.network.factor else None]:
            step = test.actual.step
            estimate, samples = upsampler.mean_at(step), None
            if upsampler.generative:
                samples = upsampler.samples_at(step, Draws(SAMPLES), trial.seed)
                self.samplers.setdefault(trial.label, samples)
            board.add_trial(trial, estimate, test.score(estimate, samples))

    def metrics(self) -> dict[str, Any]:
        found, *others = (
            test.steps | {"methods": _methods(test, board)} for test, board in self.tests
        )
        steps = {other["to_step"]: other["methods"] for other in others}
        return found | {"split": self.test.split, "test_steps": steps}

    def report(self, metrics: Metrics) -> Report:
        methods, label = metrics["methods"], metrics["model"]
        tables = [
            _errors("Test scores", methods, _ERRORS_NOTE),
            _peaks("Peaks and ramps", methods, _PEAKS_NOTE),
        ]
        for noise in methods[REFERENCE]["with_noise"]:
            title = f"With noise of {noise} standard deviations"
            tables.append(_errors(title, methods, _NOISE_NOTE, noise))
        for step, found in metrics["test_steps"].items():
            tables += [_errors(f"At {step}", found), _peaks(f"Peaks and ramps at {step}", found)]
        encoders = [(x, y) for x, y in self.board.fitted.items() if y.upsampler.network.contrastive]
        more: list[Table | Chart] = [
            _examples(self.test, self.board, label, self.samplers.get(label)),
            *learning_curves(self.board.histories, _CURVES_NOTE, "batch, or round of a federation"),
            *(_embeddings(self.test, *pair) for pair in encoders[:1]),
            _sizes(metrics),
        ]
        steps = f"{metrics['from_step']} to {metrics['to_step']}"
        subtitle = f"{self.subject}, {steps}, {tested(metrics)}"
        verdict = _verdict(metrics, self.board)
        return Report("Load super-resolution", subtitle, verdict, tables, more)


def _methods(test: UpsamplingTest, board: Scoreboard) -> Any:
    def medians(scores: pd.DataFrame) -> dict[str, Any]:
        found = scores.groupby("noise").median()
        of_samples = found.columns.str.startswith(OF_SAMPLES)
        levels = found.loc[:, ~of_samples].to_dict("index")
        drawn = {x.removeprefix(OF_SAMPLES): y for x, y in found.loc[0.0, of_samples].items()}
        scores = {"scores": levels.pop(0.0)} | ({"samples": drawn} if drawn else {})
        return scores | {"with_noise": {f"{noise:g}": row for noise, row in levels.items()}}

    methods = board.metrics(medians)
    for label, fitted in board.fitted.items():
        methods[label]["size"] = test.cost(fitted.upsampler)
    return methods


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


def _verdict(metrics: Metrics, board: Scoreboard) -> str:
    scores = {name: found["scores"] for name, found in metrics["methods"].items()}
    ranked = ranking(scores, "rmse_ratio")
    winner, drawing = ranked[0], next(name for name in ranked if name in INTERPOLATIONS)
    best, drawn = scores[winner]["rmse_ratio"], scores[drawing]["rmse_ratio"]
    verdict = "No method beats repeating the coarse reading."
    if best < 1:
        standing = board.standing(winner, lambda found: found.rmse[0.0])
        verdict = f"{standing}: its RMSE is {1 - best:.1%} below that of repeating the reading"
        verdict += "." if best >= drawn else f", and {1 - best / drawn:.1%} below {drawing}'s."
    model = metrics["methods"][metrics["model"]]
    if np.isfinite(peak := model["scores"]["daily_peak"]):
        verdict += f" The estimate of {metrics['model']} has {peak:.0%} of the true daily peak"
        samples = model.get("samples")
        verdict += f", and its samples {samples['daily_peak']:.0%}." if samples else "."
    if metrics["scored_to_step"] != metrics["to_step"]:
        verdict += (
            f" The data has no {metrics['to_step']} readings to check against, so all scores are "
            f"from {metrics['scored_from_step']} to {metrics['scored_to_step']}."
        )
    return verdict


def _errors(title: str, methods: Metrics, note: str = "", noise: str | None = None) -> Table:
    def scores(method: Metrics) -> Metrics:
        return method["with_noise"][noise] if noise else method["scores"]

    def cell(method: Metrics, column: Column) -> Shown:
        seeds = [scores(seed)[column.key] for seed in method.get("seeds", ())]
        spread = f" ± {np.std(seeds, ddof=1):.2g}" if len(seeds) > 1 else ""
        return Shown(scores(method)[column.key], spread)

    rows = {name: {x.key: cell(method, x) for x in _ERRORS} for name, method in methods.items()}
    return score_table(title, rows, _ERRORS, note, rank_by="rmse_ratio")


def _peaks(title: str, methods: Metrics, note: str = "") -> Table:
    means = {name: x["scores"] for name, x in methods.items()}
    samples = {f"{name}, samples": x["samples"] for name, x in methods.items() if "samples" in x}
    return score_table(title, means | samples, _PEAKS, note, rank_by="crps_ratio")


def _sizes(metrics: Metrics) -> Table:
    rows = {
        name: {**means, **(pd.Series(metrics["methods"][name]["size"]) / 1e6)}
        for name, means in seed_means(metrics).items()
    }
    columns = [
        Column("parameters", "parameters", "{:.3g}"),
        Column("macs_training", "MACs in training", "{:.3g}"),
        Column("macs_testing", "MACs in testing", "{:.3g}"),
        Column("seconds", "seconds to train", "{:.0f}"),
    ]
    note = "In millions. Multiply-accumulates are those of one forward pass over a day."
    return score_table("Cost", rows, columns, note)


def _examples(
    test: UpsamplingTest, board: Scoreboard, label: str, sampler: Estimate | None
) -> Chart:
    chart = Chart(
        f"Estimates of {label}",
        "The stretches at the 50th and the 90th percentile of what repeating the reading misses.",
    )
    actual, size = test.actual, round(test.given.step / test.actual.step)
    size = min(min(_EXAMPLE_INTERVALS, max(3, 360 // size)) * size, actual.length)
    made = [test.estimate(board[name].output) for name in (REFERENCE, label)]
    measured, repeated, estimated = (
        kw[:, : actual.length // size * size].reshape(-1, size) for kw in (actual.load, *made)
    )
    missed = np.nan_to_num(np.mean((repeated - measured) ** 2, 1), nan=-1)
    ranked = np.argsort(missed)[min((missed < 0).sum(), len(missed) - 1) :]
    hours = np.arange(size + 1) * actual.step.total_seconds() / 3600
    with chart.draw(2, height=5) as panels:
        for axes, share in zip(panels, (0.5, 0.9), strict=True):
            row = ranked[int(share * len(ranked))]
            meter, number = divmod(row, actual.length // size)
            axes.stairs(repeated[row], hours, fill=True, color="#dee2e6", label="coarse reading")
            line = {"baseline": None, "edges": hours}
            axes.stairs(measured[row], color="#212529", linewidth=0.9, label="measured", **line)
            axes.stairs(estimated[row], color="#1f77b4", linewidth=1.6, label="estimate", **line)
            if sampler:
                drawn = test.samples(sampler, [actual.meters[meter]])[0, number * size :][:size, 0]
                axes.stairs(drawn, color="#e8590c", linewidth=0.9, label="one sample", **line)
            start = actual.start + number * size * actual.step
            axes.set(title=f"meter {actual.meters[meter]} from {start}", ylabel="kW")
        label_panels(panels, "hours")
    return chart


def _embeddings(test: UpsamplingTest, label: str, fitted: FittedUpsampler) -> Chart:
    """Draws He's figures 4-4 and 4-5."""
    network: Any = fitted.upsampler.network
    row = np.argmax(np.isfinite(test.coarse.load).sum(1) * (test.std > 0))
    load = test.coarse.load[row, None]
    profile = np.asarray(fill_nearest(load))[:, np.isfinite(load).argmax() :][:, : network.window]
    levels = np.repeat(_NOISE_LEVELS, _NOISY_COPIES)
    draws = np.random.default_rng(0).standard_normal((len(levels), profile.shape[1]))
    noisy = profile + test.std[row] * levels[:, None] * draws
    embed = jax.jit(lambda variables: network.apply(variables, noisy, method="embed"))
    states = {"untrained": fitted.start, "trained": fitted.upsampler.variables}
    chart = Chart(
        f"What the encoder of {label} makes of noise",
        f"t-SNE of {len(levels)} noisy copies of one test window. A title gives the share of "
        "copies whose nearest neighbour has the same level of noise; chance is 33%.",
    )
    with chart.draw(columns=2 + bool(fitted.encoder_history), height=3.6) as panels:
        for axes, (name, variables) in zip(panels, states.items(), strict=False):
            embeddings = np.asarray(embed(variables))
            points = tsne(embeddings)
            for level in _NOISE_LEVELS:
                axes.scatter(*points[levels == level].T, 8, label=f"σ = {level}")
            axes.set_title(f"{name}: {neighbour_agreement(embeddings, levels):.0%}")
            axes.set(xlabel="t-SNE 1 (no unit)", ylabel="t-SNE 2 (no unit)", xticks=[], yticks=[])
        legend = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*legend, loc="outside lower center", ncols=3)
        if records := fitted.encoder_history:
            found = [100 * record["matched"] / record["updates"] for record in records]
            panels[2].plot([record["step"] for record in records], found, marker=".")
            panels[2].set(xlabel="batch of the first stage", ylabel="queries nearest their key, %")
    return chart


FLAGS, main = SuperResolution.command("lsr")
flags.DEFINE_string("from_step", None, "The coarse step; by default the data's.", FLAGS)
flags.DEFINE_string(
    "to_step", None, "The fine step; by default the data's if that is finer, or a third.", FLAGS
)
flags.DEFINE_list(
    "test_noise", "0.2,0.3", "Also score with this much noise, in a meter's deviations.", FLAGS
)
flags.DEFINE_list("test_steps", None, "Also score the models of any factor at these steps.", FLAGS)
flags.DEFINE_float(
    "holdout", 0.0, "Share of the homes to keep out of training, and test alone.", 0, 1, FLAGS
)
cli.define_keep_energy(FLAGS)


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
