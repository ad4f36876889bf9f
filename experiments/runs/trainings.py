"""Every method with every seed, each with a progress bar and checkpoints of its own."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from absl import flags

from meterax.common.training import Monitor
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.run_flags import Variant
from meterax.experiments.runs.terminal import ProgressBar


class Training(NamedTuple):
    """One that has ended. The `first` of a run is the one to save."""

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
) -> Iterator[Training]:
    """Calls `fit(variant, seed, monitor)` for each in turn."""
    for number, variant in enumerate(variants):
        for seed in range(values.seed, values.seed + values.seeds):
            with ProgressBar(variant.label + f", seed {seed}" * (values.seeds > 1)) as bar:
                fitted = fit(
                    variant, seed, Monitor(run.checkpoint(f"method{number}-seed{seed}"), bar)
                )
            yield Training(variant.label, seed, fitted, bar, (number, seed) == (0, values.seed))
