"""Feature weights that are the same at every step, for the ablations of tables 3.2 and 4.4."""

import numpy as np

from meterax.forecasting.dayahead.spans import History

_MOST_ROWS = 20_000


def fixed_weights(kind: str, spans: History, seed: int) -> tuple[float, ...] | None:
    """Each feature's share of what all tell about the training span's load, by `kind`."""
    if kind not in ("mutual_information", "forest"):
        return None
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.feature_selection import mutual_info_regression

    load, covariates, calendar, scales = map(np.asarray, spans.series)
    meter, time = np.nonzero(np.isfinite(load[:, : spans.validation_from]) & (scales[:, 1:] > 0))
    chosen = np.random.default_rng(seed).permutation(len(meter))[:_MOST_ROWS]
    meter, time = meter[chosen], time[chosen]
    rows = np.c_[covariates[meter, time], calendar[time]]
    targets = (load[meter, time] - scales[meter, 0]) / scales[meter, 1]
    if kind == "forest":
        forest = RandomForestRegressor(50, min_samples_leaf=5, n_jobs=-1, random_state=seed)
        scores = forest.fit(rows, targets).feature_importances_
    else:
        flags = np.isin(rows, (0, 1)).all(0)
        scores = mutual_info_regression(rows, targets, discrete_features=flags, random_state=seed)
    return tuple(((scores + 1e-9) / (scores + 1e-9).sum()).tolist())
