import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from meterax.experiments.main import main


def region():
    """Across the spring clock change, with a holiday."""
    times = pd.date_range(
        "2024-02-01", "2024-04-10", freq="h", tz="Europe/London", inclusive="left"
    )
    rng = np.random.default_rng(0)
    warmth = rng.normal(10, 4, 100)[times.day_of_year - 1 - 31]
    load = 900 + 90 * np.sin(times.hour / 3.82) - 20 * warmth + rng.normal(0, 5, len(times))
    return pd.DataFrame({"time": times, "load_mw": load, "temperature_c": warmth})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dayahead")
    leaking = region().assign(cost=lambda frame: 0.3 * frame.load_mw)
    leaking.to_parquet(folder / "region.parquet")
    flags = (
        "--preset=quick",
        "--country=GB",
        "--test_from=2024-03-27",
        "--method=ensemble:steps=60,svr:correction=arima",
    )
    assert (
        main(["dayahead", f"--data={folder / 'region.parquet'}", f"--out={folder / 'run'}", *flags])
        == 0
    )
    return folder / "run"


def test_the_methods_use_the_weather_and_the_report_shows_how(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["covariates"] == ["temperature_c"]
    mape = {name: found["scores"]["mape"]["mean"] for name, found in metrics["methods"].items()}
    assert max(mape["ensemble:steps=60"], mape["svr:correction=arima"]) < 0.6 * mape["weekly_mean"]
    report = (run / "report.html").read_text()
    for part in ("its MAPE is", "Feature weights", "Temporal attention", "Error by month"):
        assert part in report


def test_forecast_reads_tomorrows_weather_and_names_what_is_missing(meterax, run, tmp_path):
    latest = region().query("time < '2024-03-28T00:00Z'")
    latest.loc[latest.index[-24:], "load_mw"] = np.nan
    latest.to_csv(tmp_path / "latest.csv", index=False)
    flags = "forecast", f"--model={run}", f"--data={tmp_path / 'latest.csv'}"
    made = pd.read_csv(io.StringIO(meterax(*flags).out))
    tested = pd.read_parquet(run / "predictions.parquet").query("method == 'ensemble:steps=60'")
    assert_allclose(made.kw, tested.kw[:24], 1e-4)
    latest[:-24].to_csv(tmp_path / "latest.csv", index=False)
    failed = meterax(*flags)
    assert failed.status == 1 and "temperature_c is missing at 2024-03-27 02:00" in failed.err


@pytest.mark.parametrize(
    ("flag", "message"), [("--country=XX", "ISO 3166"), ("--covariates=wind", "has temperature_c")]
)
def test_a_bad_flag_fails_before_training(meterax, tmp_path, flag, message):
    failed = meterax("dayahead", "--preset=quick", flag, f"--out={tmp_path / 'run'}")
    assert failed.status == 1 and message in failed.err and not (tmp_path / "run").exists()
