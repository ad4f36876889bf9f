"""Augmentation before training, by fixed copies of the labelled days (Xiong, 5.4.2 and table 5.5).

Both follow the thesis's account of them, and insert pooled cycles unscaled. Kong et al. (2019):
20 copies, in which every appliance runs at random times. Rafiq et al. (2021): three copies for each
appliance, in which it alone is replaced, with pauses drawn from its real ones.
"""

import numpy as np

from meterax.nilm.labels import Labelled
from meterax.nilm.stretches import Stretches, stretches

_KONG_COPIES, _RAFIQ_COPIES = 20, 3
# Kong's pauses are up to this many mean cycles long, so an appliance runs a third of the time.
_LONGEST_PAUSE = 4


def with_copies(data: Labelled, appliances: int, method: str, seed: int) -> Labelled:
    """The same with more training readings. `method` is `kong` or `rafiq`."""
    rng, targets = np.random.default_rng(seed), [i for i in range(appliances) if data.cycles[i]]
    # Each run comes with the reading after it, which becomes a gap.
    ends = zip(data.training.first, data.training.stop, strict=True)
    index = np.concatenate([np.r_[first:stop, -1] for first, stop in ends])
    day = np.where(index >= 0, np.vstack([data.mains, data.channels])[:, index], np.nan)
    plans = [targets] * _KONG_COPIES if method == "kong" else [[i] for i in targets] * _RAFIQ_COPIES
    copies = np.stack([day] * len(plans))
    for copy, replaced in zip(copies, plans, strict=True):
        for i in replaced:
            made = _series(rng, data, i, len(index), real_pauses=method == "rafiq")
            made[np.isnan(copy[1 + i])] = np.nan
            copy[0] += np.nan_to_num(made - copy[1 + i])
            copy[1 + i] = made
    rows = np.hstack([np.vstack([data.mains, data.channels]), *copies]).astype(np.float32)
    added = np.add(stretches(np.tile(index >= 0, len(plans))), len(data.mains))
    training = Stretches(*np.hstack([data.training, added]))
    return data._replace(mains=rows[0], channels=rows[1:], training=training)


def _series(
    rng: np.random.Generator, data: Labelled, appliance: int, length: int, real_pauses: bool
) -> np.ndarray:
    """[length] of the appliance's cycles in random order, each after a pause."""
    first, stop, low, _ = (column[appliance, : data.cycles[appliance]] for column in data.pool)
    pauses = (first[1:] - stop[:-1])[low[1:] == low[:-1]]
    if not (real_pauses and len(pauses)):
        pauses = np.arange(1 + int(_LONGEST_PAUSE * np.mean(stop - first)))
    made, at = np.full(length, data.levels.standby[appliance]), rng.choice(pauses)
    while at < length:
        cycle = rng.integers(len(first))
        kw = data.channels[appliance, first[cycle] : stop[cycle]][: length - at]
        made[at : at + len(kw)] = kw
        at += len(kw) + rng.choice(pauses)
    return made
