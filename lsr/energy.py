"""Makes fine values agree with the coarse reading that they came from."""

import numpy as np


def with_energy_of(coarse: np.ndarray, fine: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The values nearest to `fine` [..., cells] whose mean, weighted by `widths`, is `coarse`.

    Where `coarse` is not negative, neither are they. The true values meet the same conditions
    unless the reading is noisy or the meter exports, so this cannot raise the squared error.
    """
    fine = fine.astype(float)
    widths, coarse = np.broadcast_to(widths, fine.shape), coarse[..., None]
    order = np.argsort(np.where(widths > 0, -fine, np.inf), -1)
    values, weights = (np.take_along_axis(x, order, -1) for x in (fine, widths))
    # What to take from each of the highest k values, if all the others end at zero.
    cuts = (np.cumsum(values * weights, -1) - coarse) / np.cumsum(weights, -1)
    clipped = np.maximum(fine - cuts.max(-1, keepdims=True), 0) * (coarse > 0)
    return np.where(coarse < 0, fine - cuts[..., -1:], clipped)
