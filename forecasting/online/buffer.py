"""The buffer of hard batches (Fekri, section 5.1.3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from meterax.common.types import Array, PyTree


class Buffer(NamedTuple):
    """Places for batches.

    Attributes:
        batches: with a first axis of places.
        errors: [places], the MAE that each came with; −inf for a free place.
        stored: [places], the number of each in its stream.
    """

    batches: Array
    errors: jax.Array
    stored: jax.Array

    @classmethod
    def empty(cls, blank: PyTree, places: int) -> "Buffer":
        batches = jax.tree.map(lambda leaf: leaf[None].repeat(places, 0), blank)
        return cls(batches, jnp.full(places, -jnp.inf, jnp.float32), jnp.zeros(places, jnp.int32))

    @property
    def taken(self) -> jax.Array:
        return self.errors > -jnp.inf

    def expire(self, number: jax.Array, lifespan: int) -> "Buffer":
        return self._replace(
            errors=jnp.where(number - self.stored > lifespan, -jnp.inf, self.errors)
        )

    def store(self, batch: PyTree, error: jax.Array, number: jax.Array) -> "Buffer":
        """In a free place, or else in that of the batch with the lowest error."""
        if not len(self.errors):
            return self
        place = self.errors.argmin()
        return jax.tree.map(
            lambda old, new: old.at[place].set(new), self, Buffer(batch, error, number)
        )
