"""Scores and times the pretrained upsampler.

  python benchmarks/upsampling.py swiss450.parquet 1h 15min 2018-12-03 2018-12-17

The readings are averaged to the first step, and rebuilt at the second between the two dates. The
baseline borrows shapes from the same homes' fine readings before the first date, which the
pretrained model never sees. The times are for one simulated home's year of half hours, and
need no arguments.
"""

import functools
import sys
import timeit

import pandas as pd

from meterax import common
from meterax.common.data.splits import split_in_time
from meterax.lsr import pretrained_upsampler
from meterax.lsr.chunks import Draws, fine_chunks
from meterax.lsr.scoring import INTERPOLATIONS, OF_SAMPLES, SAMPLES, Donors, UpsamplingTest
from meterax.synthetic import Simulation, simulate


def scores(file: str, coarse: str, fine: str, first: str, end: str) -> pd.DataFrame:
    readings, steps = common.read(file).only_load(), (pd.Timedelta(coarse), pd.Timedelta(fine))
    split = split_in_time(readings, None, first, end, validate=False)
    test, draws = UpsamplingTest(readings, split, *steps, (), True), Draws(SAMPLES)
    samplers = {
        "pretrained": pretrained_upsampler(coarse).samples_at(steps[1], draws, 0),
        "borrowed shapes": Donors(readings.between(0, first), *steps).estimate(draws),
    }
    found = {x: test.score(INTERPOLATIONS["repeat"], y).median() for x, y in samplers.items()}
    return pd.DataFrame(found).filter(like=OF_SAMPLES, axis=0)


def seconds() -> pd.DataFrame:
    year = simulate(Simulation(1, 365, "30min"))
    model, pchip = pretrained_upsampler(year.step), INTERPOLATIONS["pchip"]
    jobs = {
        "pchip at 5min": lambda: list(fine_chunks(pchip, year, model.to_step, True)),
        "a sample at 5min": functools.partial(model.sample, year, 1, "5min"),
        "a sample at 1min": functools.partial(model.sample, year, 1, "1min"),
        "the mean at 5min": functools.partial(model.upsample, year, "5min"),
    }
    times = pd.DataFrame({x: timeit.repeat(job, number=1, repeat=3) for x, job in jobs.items()})
    later = times[1:].min()
    return pd.DataFrame(
        {"first, s": times.iloc[0], "later, s": later, "÷ pchip": later / later.iloc[0]}
    )


if __name__ == "__main__":
    print(seconds().round(2))
    if sys.argv[1:]:
        print(scores(*sys.argv[1:]).round(3))
