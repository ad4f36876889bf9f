"""The job that every contender runs, and how each talks to `speed.py`. Needs NumPy only."""

import json
import sys
import time
from collections.abc import Callable
from itertools import pairwise

import numpy as np

CLIENTS, STEPS, BATCH, RATE = 100, 5, 32, 0.01
WIDTHS = (12, 128, 128, 128, 1)
LSTM_STEPS, LSTM_FEATURES, LSTM_UNITS = 24, 6, 32
HOURS = 24 * 28

# The default sizes of `meterax lsr`.
LSR_FACTOR, LSR_BATCH = 4, {"batch_size": 8, "window": 64}
LSR = {
    "unsupervised": {
        "width": 32,
        "depth": 2,
        "blocks": 1,
        "modules": 2,
        "embedding": 32,
        "queue": 512,
    },
    "arbitrary": {"width": 48, "depth": 4, "cells": 2},
}

# The default sizes of `meterax dayahead`: units, windows in a batch, and features of each method.
DAYAHEAD_UNITS, DAYAHEAD_BATCH = 32, 32
DAYAHEAD_FEATURES = {"ensemble": 21, "anlf": 50, "pm_lstm": 50}

# The default sizes of `meterax nilm` at 3 s, and of `meterax rgan`.
NILM_APPLIANCES = 4
SGN_UNITS = 12
NILM = {"units": 32, "layers": 2, "patch": 16, "window": 64, "context": 32, "batch_size": 16}
RGAN = {"units": 32, "layers": 2, "window": 60, "batch_size": 32, "critic_steps": 1}

# He's sizes for T-MAML, on the default network of `meterax coldstart`.
MAML = {
    "cohort": 10,
    "batch_size": 12,
    "inner_steps": 5,
    "units": 32,
    "inner_rate": 0.01,
    "rate": 0.01,
}

# The past that the pretrained forecaster reads.
FORECAST_DAYS = 112

# A product forward, and two backward; the first layer needs no gradient for its input.
_WEIGHTS = [rows * columns for rows, columns in pairwise(WIDTHS)]
FLOP_PER_UPDATE = 2 * STEPS * BATCH * (3 * sum(_WEIGHTS) - _WEIGHTS[0])

_SECONDS_PER_TURN = 1.0


def loads() -> np.ndarray:
    """[clients, hours] of random load; the values do not affect speed."""
    return np.random.default_rng(0).random((CLIENTS, HOURS), np.float32)


def examples(architecture: str = "fcn") -> tuple[np.ndarray, np.ndarray]:
    """Stored windows [clients, windows, ...] and their targets [clients, windows, 1]."""
    past = WIDTHS[0] if architecture == "fcn" else LSTM_STEPS
    windows = np.lib.stride_tricks.sliding_window_view(loads(), past + 1, axis=1)
    inputs = windows[..., :-1]
    if architecture == "lstm":
        inputs = inputs[..., None].repeat(LSTM_FEATURES, -1)
    return inputs.copy(), windows[..., -1:].copy()


def serve(run: Callable[[], int]) -> None:
    """Times `run`, which returns the updates that it made, once for each line of input."""
    started = time.perf_counter()
    run()
    first = time.perf_counter()
    run()
    _answer(max(0.0, 2 * first - started - time.perf_counter()))
    for _ in sys.stdin:
        started, updates = time.perf_counter(), 0
        while (seconds := time.perf_counter() - started) < _SECONDS_PER_TURN:
            updates += run()
        _answer(updates / seconds)


def _answer(value: float) -> None:
    print("RESULT", json.dumps(value), flush=True)
