import numpy as np
import pandas as pd

from meterax.common import Readings
from meterax.experiments import describe

START = pd.Timestamp("2024-05-13")


def noisy():
    return np.random.default_rng(0).uniform(0.1, 2, (2, 200)).astype(np.float32)


def runs(check, load):
    found = check(Readings(load[:, :, None], ("a", "b"), START, pd.Timedelta(hours=1)))
    return [(m, (start - START) // pd.Timedelta(hours=1), n) for m, start, n in found.to_numpy()]


def test_a_late_start_and_an_early_stop_are_not_gaps():
    load = noisy()
    load[0, :5] = load[0, 20:23] = load[1, 7] = load[1, 190:] = np.nan
    assert runs(describe.gaps, load) == [("a", 20, 3), ("b", 7, 1)]


def test_a_flat_line_lasts_a_day_and_is_not_a_gap():
    load = noisy()
    load[0, 10:33], load[0, 100:150], load[1, 176:] = 0, np.nan, 0.5
    assert runs(describe.flat_lines, load) == [("b", 176, 24)]


def test_spikes_are_judged_by_each_meter_on_its_own():
    load = noisy() * [[1], [1000]]
    load[0, 50], load[0, 60] = -500, 8
    assert runs(describe.spikes, load) == [("a", 50, 1)]


def test_idle_and_empty_meters_have_no_spikes():
    load = np.stack([np.zeros(200), np.full(200, np.nan)])
    load[0, 9] = 1
    assert runs(describe.spikes, load) == []
