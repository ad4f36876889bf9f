"""Writes transformers.csv, two invented transformers of 30 real homes each.

  python benchmarks/transformers.py sgsc.parquet

The homes are the first that have every reading from September to December 2013. A rating is the
upper quartile of the daily peaks in September, so that the months after it have some overloads.
"""

import sys

import pandas as pd

kw = 2 * pd.read_parquet(sys.argv[1]).pivot(index="time", columns="meter", values="kwh")
kw = kw["2013-09":"2013-12"].dropna(axis=1).iloc[:, :60]
homes = pd.DataFrame({"meter": kw.columns, "group": ["first"] * 30 + ["second"] * 30})
sums = kw.loc["2013-09"].T.groupby(homes.group.to_numpy()).sum().T
ratings = sums.resample("D").max().quantile(0.75).round()
homes.assign(rating_kw=homes.group.map(ratings)).to_csv("transformers.csv", index=False)
