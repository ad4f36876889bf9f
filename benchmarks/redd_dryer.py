"""A disaggregator's MAE on REDD house 1, with and without its dryer's unlabelled leg.

python benchmarks/redd_dryer.py redd.parquet runs/nilm

When that dryer heats, the mains rise by twice its label. The other leg is taken to equal the label
wherever that is above 2 kW. This is a diagnosis: it reads the test labels.
"""

import dataclasses
import sys

import numpy as np

from meterax.common import read, resample
from meterax.nilm import load_disaggregator

HEATING_KW = 2.0


def main(path: str, folder: str) -> None:
    model = load_disaggregator(folder)
    home = resample(read(path).select(["redd_1"]), model.step)
    dryer = home.channels.index("washer_dryer")
    leg = np.where(home.kw[..., dryer] > HEATING_KW, home.kw[..., dryer], 0)
    labelled, removed = home.kw.copy(), home.kw.copy()
    labelled[..., dryer] += leg
    removed[..., 0] -= leg
    columns = [home.channels.index(name) for name in model.appliances]
    print("MAE in W:", *model.appliances, "mean")
    for title, kw in {
        "as it is": home.kw,
        "leg labelled": labelled,
        "leg removed": removed,
    }.items():
        chunks = model.chunks(dataclasses.replace(home, kw=kw))
        errors = np.concatenate([chunk.kw - kw[0, chunk.at][:, columns] for chunk in chunks])
        watts = 1e3 * np.nanmean(np.abs(errors), 0)
        print(f"{title}:", *(f"{x:.1f}" for x in (*watts, watts.mean())))


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
