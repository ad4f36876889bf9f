"""MAE, SAE and F1 (Xiong, equations 5.16 and 5.17)."""

import numpy as np

# Xiong's M.
SAE_READINGS = 1200


def appliance_scores(
    actual: np.ndarray, kw: np.ndarray, on: np.ndarray, threshold: float, block: int = SAE_READINGS
) -> dict[str, float]:
    """Of one appliance's series [time]; MAE and SAE in watts. Points with a NaN are left out.

    SAE is the error of the mean over blocks of readings; a series shorter than a block is one.
    F1 is NaN for an appliance that neither runs nor is said to.
    """
    known = np.isfinite(actual) & np.isfinite(kw)
    if not known.any():
        return dict.fromkeys(("mae_w", "sae_w", "f1"), float("nan"))
    errors = 1e3 * (kw[known].astype(float) - actual[known])
    block, running, on = min(block, len(errors)), actual[known] > threshold, on[known]
    blocks = errors[: len(errors) // block * block].reshape(-1, block)
    positives = running.sum() + on.sum()
    return {
        "mae_w": float(np.abs(errors).mean()),
        "sae_w": float(np.abs(blocks.mean(1)).mean()),
        "f1": float(2 * (running & on).sum() / positives) if positives else float("nan"),
    }
