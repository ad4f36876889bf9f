"""Learning rates over time."""

import optax


def annealed(rate: float, steps: int) -> optax.Schedule:
    """Warms up over a twentieth of the steps, then falls to zero along a cosine."""
    return optax.warmup_cosine_decay_schedule(rate / 25, rate, steps // 20, steps)


def annealed_adam(rate: float, steps: int) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(annealed(rate, steps)))
