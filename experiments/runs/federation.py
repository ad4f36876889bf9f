"""Adds what a command needs whose settings describe a federation: secret noise, and its record."""

import dataclasses
from typing import Any

from absl import flags

from meterax.experiments import cli
from meterax.experiments.runs import machines
from meterax.experiments.runs.experiment import Experiment
from meterax.experiments.runs.folder import RunFolder
from meterax.experiments.runs.run_flags import Variant


class FederatedExperiment(Experiment):
    """Runs methods whose settings are `RecipeSettings`, and whose results have a `guarantee`."""

    def __init__(self, values: flags.FlagValues, folder: RunFolder) -> None:
        # The run records the answer, because its flags.txt and --resume always give a --seed.
        if values.secret_seed is None:
            values["secret_seed"].value = not values["seed"].present
        super().__init__(values, folder)
        if self.private:
            machines.keep_no_more()

    @property
    def private(self) -> bool:
        """Says whether any method is private. No home's readings may then move a split."""
        return any(variant.settings.private for variant in self.variants)

    def choose_variants(self) -> list[Variant]:
        variants = super().choose_variants()
        for number, (label, method, settings) in enumerate(variants):
            if settings.faulty and self.values.fault_seed is None and ":fault_seed=" not in label:
                settings = dataclasses.replace(settings, fault_seed=self.values.seed)
                variants[number] = Variant(label, method, settings)
        return variants

    def training_seed(self, variant: Variant, seed: int) -> int | None:
        """Returns None where the noise must be secret."""
        return None if variant.settings.private and self.values.secret_seed else seed

    def setup(self) -> dict[str, Any]:
        guarantee = self.board.fitted[self.variants[0].label].guarantee
        return super().setup() | {"privacy": guarantee and guarantee._asdict()}

    def conclude(self, metrics: dict[str, Any]) -> None:
        super().conclude(metrics)
        if metrics["privacy"] and not self.values.secret_seed:
            cli.say(
                "This is a study: whoever knows --seed can undo its noise, so the model records no "
                "ε. For a guarantee, give --secret_seed."
            )

    @classmethod
    def command(cls, name: str) -> tuple[flags.FlagValues, cli.Main]:
        values, main = super().command(name)
        meaning = (
            "Under --epsilon, draw the noise from a seed that nobody knows. It is on unless --seed "
            "is given, which makes the run a study with no guarantee."
        )
        flags.DEFINE_bool("secret_seed", None, meaning, values)
        return values, main
