"""Every fit function refuses the checkpoint of another training, before it compiles anything."""

import numpy as np
import pytest

from meterax import forecasting, lsr, meta, nilm, synthetic
from meterax.common import MeteraxError, MeteraxWarning, Readings
from meterax.common.store import checkpoints
from meterax.common.training import Monitor

KW = np.random.default_rng(0).random((4, 240, 2))
HOMES = Readings(KW, tuple("abcd"), "2024-01-01", "6h", ("load", "oven"))
SMALL = lsr.upsampler_settings(preset="quick", window=8)

FITS = {
    "forecaster": forecasting.fit_forecaster,
    "appliances": forecasting.fit_appliance_forecaster,
    "dayahead": forecasting.fit_dayahead,
    "online": lambda homes, **more: forecasting.start_online(homes, 1, "offline", **more),
    "coldstart": meta.fit_coldstart,
    "pooling": meta.fit_pooling,
    "upsampler": lambda homes, **more: lsr.fit_upsampler(
        homes, "12h", "6h", settings=SMALL, **more
    ),
    "federated upsampler": lambda homes, **more: lsr.fit_federated_upsampler(
        homes, "12h", "6h", settings=SMALL, **more
    ),
    "disaggregator": nilm.fit_disaggregator,
    "generator": synthetic.fit_generator,
}


@pytest.mark.parametrize("name", FITS)
def test_other_readings_and_another_seed_are_refused(name, tmp_path, monkeypatch):
    record = checkpoints.record_problem

    def record_and_stop(folder, problem):
        record(folder, problem)
        (folder / "0").mkdir(exist_ok=True)
        (folder / "0/description.json").touch()
        raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints, "record_problem", record_and_stop)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            FITS[name](HOMES, monitor=Monitor(tmp_path))
    for homes, seed in [(HOMES.between(4, None), 0), (HOMES, 1)]:
        with pytest.raises(MeteraxError, match="of another training"):
            FITS[name](homes, seed=seed, monitor=Monitor(tmp_path))


def test_a_cold_start_in_one_place_names_the_network_settings_that_it_cannot_use(monkeypatch):
    monkeypatch.setattr("meterax.meta.coldstart.training.fit", lambda *_, **__: 1 / 0)
    with (
        pytest.warns(MeteraxWarning, match="dropout. tmaml sends no"),
        pytest.raises(ZeroDivisionError),
    ):
        meta.fit_coldstart(HOMES, settings=meta.coldstart_settings(dropout=0.5))
