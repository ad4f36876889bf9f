"""Trainers whose rates are arguments of the compiled step, so that a sweep compiles once."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

from meterax.common.parallel import Engine
from meterax.common.training.task import Algorithm, Task, Trainer

Settings = TypeVar("Settings")


@dataclasses.dataclass(frozen=True, eq=False)
class Tunable:
    """The trainer `make(**numbers)`. `fit` traces the numbers, so it must not branch on them."""

    make: Callable[..., Trainer]
    numbers: Mapping[str, float]

    @classmethod
    def of(cls, make: Callable[[Settings], Trainer], settings: Settings, *names: str) -> "Tunable":
        """`make(settings)`, with those fields of the dataclass as the numbers."""
        return cls(
            lambda **numbers: make(dataclasses.replace(settings, **numbers)),  # type: ignore[type-var]
            {name: getattr(settings, name) for name in names},
        )

    @functools.cached_property
    def _trainer(self) -> Trainer:
        return self.make(**self.numbers)

    @property
    def engine(self) -> Engine:
        return self._trainer.engine

    def build(self, task: Task) -> Algorithm:
        return self._trainer.build(task)
