"""What is done for very many homes changes no result."""

import mmap

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from meterax.common import MeteraxError, Readings, ReadOptions, read
from meterax.common.data.splits import Split
from meterax.common.readers import samples
from meterax.forecasting import AnalogNet, Scale, scoring
from meterax.forecasting.networks.analog import pretrained_params

KW = np.random.default_rng(0).random((9, 80, 1), np.float32)
KW[2, 30:70] = KW[4, 5] = np.nan
HOMES = Readings(KW, tuple("abcdefghi"), "2024-01-01", "6h")


def test_a_backtest_in_parts_waits_on_disk_and_equals_a_whole_one(monkeypatch, tmp_path):
    def results():
        test = scoring.Backtest(HOMES, Split(0, 50, 60, 80), 4, levels=(0.5,))
        test.scratch = tmp_path
        kept, scores, calibration = test.judge(test.baseline("yesterday"))
        tests = test.significance(kept, test.reference)
        return kept, pd.concat(test.frames(kept), ignore_index=True), scores, calibration | tests

    whole = results()
    monkeypatch.setattr(scoring, "_TARGETS_AT_ONCE", 100)
    monkeypatch.setattr(scoring, "_ROWS_AT_ONCE", 50)
    parts = results()
    assert isinstance(parts[0].kw.base, mmap.mmap) and not list(tmp_path.iterdir())
    assert "q50" in parts[1] and parts[3] == pytest.approx(whole[3])
    for found, expected in zip(parts[1:3], whole[1:3], strict=True):
        pd.testing.assert_frame_equal(found, expected, atol=1e-6)


@pytest.mark.parametrize("order", [["meter", "time"], ["time", "meter"], ["load_kw"]])
def test_packed_files_are_read_as_they_are(monkeypatch, tmp_path, order):
    monkeypatch.setattr(samples, "_FEWEST_ROWS", 1)
    monkeypatch.setattr(samples, "_SHORTEST_MEAN_RUN", 0)
    frame = HOMES.to_pandas().sort_values(order)
    for name, part in frame.groupby(frame.meter < "e"):
        part.to_parquet(tmp_path / f"{name}.parquet", index=False)
    assert_array_equal(read(tmp_path).kw, KW)
    with pytest.raises(MeteraxError, match="max_cells"):
        read(tmp_path, ReadOptions(max_cells=100))
    monkeypatch.setattr(ReadOptions, "max_cells", 100)  # As the default, it gives way.
    assert read(tmp_path, ReadOptions(max_cells=100)).length == 80


def test_a_young_series_needs_no_long_window():
    whole = AnalogNet(24, 48, covariates=("temperature_c",))
    young = whole.for_history(21 * 24)
    series = np.random.default_rng(1).gamma(2, 0.4, 23 * 24).astype(np.float32)
    series[5::24] = series[100:140] = np.nan  # One hour of the day has no analogue at all.
    weather = np.float32(10 + 8 * np.sin(np.arange(len(series)) / 9))[:, None]

    def predict(network):
        example = network.gather(series, weather, 21 * 24, jnp.arange(48), None, 72)
        return network.predict(pretrained_params(), example, Scale(0.0, 1.0, 1.0))[:2]

    assert (young.lookback, whole.lookback) == (28 * 24, 112 * 24)
    found, expected = jax.jit(lambda: (predict(young), predict(whole)))()
    assert_allclose(np.column_stack(found), np.column_stack(expected), atol=2e-5)
