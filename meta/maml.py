"""Model-agnostic meta-learning (Finn, Abbeel and Levine 2017; He, eqs. 6.2 to 6.5), for any loss.

It knows nothing of meters. The meta-loss is a mean over tasks where eq. 6.5 has a sum.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from meterax.common.errors import MeteraxError
from meterax.common.training.descent import descend


class Episode(NamedTuple):
    """One task's batch to adapt on and batch to be judged on; or many along a first axis."""

    support: Any
    query: Any


class MAMLState(NamedTuple):
    params: Any
    opt_state: Any


class MAMLInfo(NamedTuple):
    """The meta-loss and 1 update; or 0 and 1 `dropped`, for a step that was not finite."""

    loss: Any
    updates: Any
    dropped: Any


@dataclasses.dataclass(frozen=True)
class MAML:
    """Learns a start from which a few gradient steps suit a new task. Its methods are pure.

    Attributes:
        loss: `loss(params, batch)`, a scalar.
        optimizer: of the outer loop.
        inner_rate: α, the learning rate of the inner loop. Or a function from the parameters to a
            tree of rates, through which the rates can be learned too.
        inner_steps: J. With none, this is ordinary training on the queries.
        first_order: leave out the second derivatives.
        inner_clip: a smooth limit on the norm of an inner gradient; 0 for none.
        block: tasks under one `vmap`; by default all. On a CPU, 1 suits all but tiny networks.
    """

    loss: Callable[[Any, Any], jax.Array]
    optimizer: optax.GradientTransformation
    inner_rate: float | Callable[[Any], Any] = 0.01
    inner_steps: int = 5
    first_order: bool = False
    inner_clip: float = 0.0
    block: int | None = None

    def __post_init__(self) -> None:
        if self.inner_steps < 0:
            raise MeteraxError(f"inner_steps is at least 0, not {self.inner_steps}.")

    def adapt(self, params: Any, support: Any) -> Any:
        """The parameters for one task (eq. 6.2)."""
        rate = self.inner_rate(params) if callable(self.inner_rate) else self.inner_rate
        schedule = rate, self.inner_steps, self.inner_clip, self.first_order
        return descend(lambda params: self.loss(params, support), params, *schedule)

    def task_loss(self, params: Any, episode: Episode) -> jax.Array:
        """One task's loss on its query, after it has adapted."""
        return self.loss(self.adapt(params, episode.support), episode.query)

    def meta_loss(self, params: Any, episodes: Episode) -> jax.Array:
        """The mean over tasks (eq. 6.4)."""
        return self._over_tasks(functools.partial(self.task_loss, params), episodes)

    def init(self, params: Any) -> MAMLState:
        return MAMLState(params, self.optimizer.init(params))

    def step(self, state: MAMLState, episodes: Episode) -> tuple[MAMLState, MAMLInfo]:
        """One step of the outer loop (eq. 6.5)."""
        loss, grads = (
            self._over_tasks(
                functools.partial(jax.value_and_grad(self.task_loss), state.params), episodes
            )
            if self.block
            else jax.value_and_grad(self.meta_loss)(state.params, episodes)
        )
        finite = jnp.isfinite(loss + optax.tree.norm(grads, squared=True))
        updates, opt_state = self.optimizer.update(grads, state.opt_state, state.params)
        moved = MAMLState(optax.apply_updates(state.params, updates), opt_state)
        info = MAMLInfo(jnp.where(finite, loss, 0), 1 * finite, 1 - finite)
        return optax.tree.where(finite, moved, state), info

    def _over_tasks(self, function: Callable[[Episode], Any], episodes: Episode) -> Any:
        if self.block is None:
            found = jax.vmap(function)(episodes)
        else:
            found = jax.lax.map(
                function, episodes, batch_size=self.block if self.block > 1 else None
            )
        return jax.tree.map(lambda leaf: leaf.mean(0), found)
