"""Every method with every seed, each with a progress bar and checkpoints of its own."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from absl import flags

from meterax.common.training import Monitor
from meterax.common.training.loop import CheckedMonitor
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.terminal import ProgressBar


class Trial(NamedTuple):
    """One that has ended. The `first` of a run is the one that is saved."""

    label: str
    seed: int
    fitted: Any
    bar: ProgressBar
    first: bool

    def facts(self) -> dict[str, Any]:
        """What metrics.json says of every training."""
        checks = (record for record in self.fitted.history if "validation" in record)
        validation = [[record["step"], record["validation"]] for record in checks]
        return {"seed": self.seed, "seconds": self.bar.seconds, "validation": validation}


def trainings(
    values: flags.FlagValues,
    run: RunFolder,
    variants: Sequence[Variant],
    fit: Callable[[Variant, int, Monitor], Any],
    save: Callable[..., None],
) -> Iterator[Trial]:
    """Calls `fit(variant, seed, monitor)` for each in turn, and saves the first one's model.

    That is the first field of what `fit` returns.
    """
    for number, variant in enumerate(variants):
        for seed in range(values.seed, values.seed + values.seeds):
            with ProgressBar(variant.label + f", seed {seed}" * (values.seeds > 1)) as bar:
                fitted = fit(
                    variant, seed, CheckedMonitor(run.checkpoint(f"method{number}-seed{seed}"), bar)
                )
            if first := (number, seed) == (0, values.seed):
                run.save_model(save, fitted[0])
            yield Trial(variant.label, seed, fitted, bar, first)


def setup_facts(variants: Sequence[Variant], not_trained: Mapping[str, str]) -> dict[str, Any]:
    """What metrics.json says of the methods, and of the meters that they did not learn from."""
    settings = {variant.label: dataclasses.asdict(variant.settings) for variant in variants}
    return {"model": variants[0].label, "settings": settings, "not_trained": not_trained}
