"""Estimates finer readings from coarse ones, with a model that `meterax lsr` saved.

  meterax upsample --model=runs/lsr --data=homes.csv --to_step=5min --out=fine.parquet

The detail is an estimate, not a measurement. Gaps stay gaps, and only the load is read. Without
--out, the result goes to standard output as CSV.
"""

import sys

import numpy as np
from absl import flags

from meterax.common import MeteraxError
from meterax.experiments import cli, data_flags
from meterax.lsr import load_upsampler
from meterax.lsr.chunks import load_frame

FLAGS = cli.new_flags()
cli.define_model(FLAGS)
flags.DEFINE_string("to_step", None, "The fine step; by default that of training.", FLAGS)
cli.define_keep_energy(FLAGS)
data_flags.define(FLAGS)
cli.define_output_file(FLAGS, "The file for meter, time, kw")


def main(values: flags.FlagValues) -> None:
    out = cli.output_file(values)
    upsampler = load_upsampler(cli.model_folder(values, "lsr"))
    readings = data_flags.load(values)
    if np.isnan(readings.load).all():
        raise MeteraxError("The data holds no load readings. `meterax describe` shows what it has.")
    chunks = upsampler.chunks(readings, values.to_step, values.keep_energy)
    cli.write_output(map(load_frame, chunks), out, "estimated readings")


if __name__ == "__main__":
    sys.exit(cli.run(main, FLAGS))
