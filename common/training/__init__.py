"""Tasks, trainers, `fit`, and the one loop under it."""

from meterax.common.training.descent import Pooled
from meterax.common.training.fitting import Fit, Validation, fit
from meterax.common.training.loop import Monitor, Trained, train
from meterax.common.training.task import Task, Trainer

__all__ = ["Fit", "Monitor", "Pooled", "Task", "Trained", "Trainer", "Validation", "fit", "train"]
