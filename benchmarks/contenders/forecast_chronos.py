"""Day-ahead forecasts of Chronos-2: `forecast_chronos.py THREADS DAYS_OF_PAST`."""

import sys

import numpy as np
import torch
from chronos import Chronos2Pipeline
from job import serve

BATCH = 16

threads, days = map(int, sys.argv[1:])
torch.set_num_threads(threads)
pipeline = Chronos2Pipeline.from_pretrained("amazon/chronos-2")
pasts = list(np.random.default_rng(0).random((BATCH, 24 * days), np.float32))


def run() -> int:
    return len(pipeline.predict(pasts, 24, batch_size=BATCH))


serve(run)
