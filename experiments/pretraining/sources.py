"""The measured sets that the packaged forecaster learns from. docs/model-card.md credits them.

All are under CC BY, MIT or Apache-2.0, and each ends before the span that the docs test on.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from meterax.common.data.calendar import WallClock, holidays_on
from meterax.common.errors import MeteraxError


class Source(NamedTuple):
    """A Parquet file of `time`, `kwh` or `kw`, and perhaps `meter` and `generation_kwh`.

    Attributes:
        file: its path in the folder of data.
        share: how often it is drawn, beside the others.
        country: for holidays.
        until: nothing from this day on is read.
        temperature: whether its column `temperature_c` may be learned from.
        homes: False for other buildings.
    """

    file: str
    share: float
    country: str | None
    until: str = "2100"
    temperature: bool = False
    homes: bool = True


SOURCES = {
    "sgsc": Source("households/sgsc.parquet", 32, "AU-NSW", "2013-10-01"),
    "refit": Source("households/refit.parquet", 6, "GB-ENG"),
    "ausgrid": Source("households/ausgrid.parquet", 5, "AU-NSW"),
    "konstanz": Source("households/konstanz.parquet", 3, "DE-BW"),
    "opengrid": Source("households/opengrid.parquet", 6, "BE", temperature=True),
    "hue": Source("households/hue.parquet", 1, "CA-BC", temperature=True),
    "sceaux": Source("minute/sceaux.parquet", 1.5, "FR", "2010-01-01"),
    "cambridge": Source("buildings/cambridge.parquet", 24, "GB-ENG", "2019-10-01", homes=False),
    "genome": Source("buildings/genome.parquet", 1.5, None, "2015-08-01", True, homes=False),
}


class Meters(NamedTuple):
    """A source at one step. Arrays are [meters, days, steps] from midnight, with NaN in gaps.

    Attributes:
        load: kW.
        generation: kW of solar panels, if the file has them.
        temperature: °C, if it may be learned from.
        holidays: [days].
        first_day: counted from Monday 1 January 2001.
        homes: as in `Source`.
    """

    load: np.ndarray
    generation: np.ndarray | None
    temperature: np.ndarray | None
    holidays: np.ndarray
    first_day: int
    homes: bool


def source_file(folder: Path, file: str, other_remedy: str = "") -> Path:
    if not (folder / file).is_file():
        raise MeteraxError(f"{folder} has no {file}. Add it{other_remedy}.")
    return folder / file


def read_source(folder: Path, source: Source, per_day: int) -> Meters | None:
    """None if its readings are coarser than the step."""
    rows = pd.read_parquet(source_file(folder, source.file, ", or name it in --without"))
    rows = rows.assign(time=rows.time.dt.tz_localize(None), meter=rows.get("meter", "only"))
    wide = rows[rows.time < source.until].pivot(index="time", columns="meter")
    step, native = pd.Timedelta(days=1) / per_day, wide.index.diff().min()
    if native > step:
        return None
    dates = pd.date_range(wide.index[0].normalize(), wide.index[-1].normalize())
    times = pd.date_range(dates[0], periods=len(dates) * per_day, freq=step)

    def column(name: str) -> np.ndarray:
        means = wide[name].resample(step).sum(min_count=step // native) / (step // native)
        means *= pd.Timedelta("1h") / native if name.endswith("kwh") else 1
        return means.reindex(times).to_numpy(np.float32).T.reshape(-1, len(dates), per_day)

    return Meters(
        column("kwh" if "kwh" in wide else "kw"),
        column("generation_kwh") if "generation_kwh" in wide else None,
        column("temperature_c") if source.temperature else None,
        holidays_on(dates, source.country) != "",
        WallClock(dates[0], step).first_slot // per_day,
        source.homes,
    )
