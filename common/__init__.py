"""Readings, their readers, and what several families of methods share. Imports no JAX."""

from meterax.common.data.readings import Readings
from meterax.common.data.resampling import resample
from meterax.common.errors import MeteraxError, MeteraxWarning
from meterax.common.readers.options import ReadOptions
from meterax.common.readers.reading import from_pandas, read

__all__ = [
    "MeteraxError",
    "MeteraxWarning",
    "ReadOptions",
    "Readings",
    "from_pandas",
    "read",
    "resample",
]
