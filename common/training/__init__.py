"""Tasks, trainers, `fit`, and the one loop under it."""

from meterax.common.training.descent import Pooled
from meterax.common.training.fitting import Fit, Task, Trainer, Validation, fit
from meterax.common.training.loop import Monitor, Trained, repeat, train

__all__ = [
    "Fit",
    "Monitor",
    "Pooled",
    "Task",
    "Trained",
    "Trainer",
    "Validation",
    "fit",
    "repeat",
    "train",
]
