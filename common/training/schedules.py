"""Learning rates over time."""

from collections.abc import Callable

import optax


def annealed(rate: float, steps: int) -> optax.Schedule:
    """Warms up over a twentieth of the steps, then falls to zero along a cosine."""
    return optax.warmup_cosine_decay_schedule(rate / 25, rate, steps // 20, steps)


def annealed_optimizer(
    kind: Callable[[optax.Schedule], optax.GradientTransformation], rate: float, steps: int
) -> optax.GradientTransformation:
    """An optimiser of that `kind` at an annealed rate, on clipped gradients."""
    return optax.chain(optax.clip_by_global_norm(1.0), kind(annealed(rate, steps)))


def annealed_adam(rate: float, steps: int) -> optax.GradientTransformation:
    return annealed_optimizer(optax.adam, rate, steps)
