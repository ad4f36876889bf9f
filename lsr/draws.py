"""Makes random draws that belong to a meter and a time, however a series is cut into chunks.

A draw is a hash of the meter, the interval and the draw's number, by SplitMix64 (Steele, Lea and
Flood 2014). JAX has no 64-bit integers by default, so a number here is a pair of 32-bit halves.
"""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from meterax.common.types import Array

Halves = tuple[Array, Array]


class Place(NamedTuple):
    """Says whose readings some series hold, and when. That fixes a generative model's draws.

    Attributes:
        meters: [meters, 2], the data of each one's `sample_key`.
        first: [2], the halves of the first interval's number since 1970.
        days: [time], the middles of the intervals, in `wall_days`.
    """

    meters: Array
    first: Array
    days: Array

    @classmethod
    def of(cls, meters: Sequence[str], seed: int, first: int, days: np.ndarray) -> "Place":
        digests = np.array([_digest(meter, seed) for meter in meters])
        return cls(digests, np.array(_halves(first)), days)

    def without_margin(self, margin: int) -> "Place":
        first = jnp.stack(_add(tuple(self.first), _halves(margin)))
        return Place(self.meters, first, self.days[margin : len(self.days) - margin])


def sample_key(meter: str, seed: int = 0) -> jax.Array:
    """Returns the key with which `Upsampler.predict` draws that meter's first sample of a seed."""
    return jax.random.wrap_key_data(jnp.array(_digest(meter, seed)), impl="threefry2x32")


@dataclasses.dataclass(frozen=True)
class Draws:
    """Says which random series to make.

    Attributes:
        count: how many.
        stratified: spread them evenly at each choice. They are then no longer independent, and
            their mean and quantiles are steadier. The count must be a power of two.
    """

    count: int
    stratified: bool = False

    @jax.jit(static_argnums=(0, 2, 3))
    def uniforms(self, place: Place, length: int, choices: int) -> jax.Array:
        """Returns [count, meters, length, choices] between 0 and 1."""
        shape = self.count, len(place.meters), length, choices
        number, _, time, choice = jnp.indices(shape, jnp.uint32, sparse=True)
        meter = tuple(place.meters.T[:, None, :, None, None])
        state = _mix(_add(meter, _add(tuple(place.first), (0, time))))
        state = _mix(_add(state, (0, choice)))
        if self.stratified:
            stride = (_mix(state)[1] | 1) << (33 - self.count.bit_length())
            bits = state[0] + number * stride
        else:
            bits = _mix(_add(state, (0, number)))[0]
        return (bits >> 8).astype(jnp.float32) / 2**24


def _digest(meter: str, seed: int) -> Halves:
    digest = hashlib.blake2b(f"{seed}:{meter}".encode(), digest_size=8).digest()
    return _halves(int.from_bytes(digest, "little"))


def _halves(number: int) -> Halves:
    high, low = divmod(number % 2**64, 2**32)
    return np.uint32(high), np.uint32(low)


def _mix(x: Halves) -> Halves:
    x = _add(x, _halves(0x9E3779B97F4A7C15))
    x = _multiply(_xor_shift(x, 30), _halves(0xBF58476D1CE4E5B9))
    x = _multiply(_xor_shift(x, 27), _halves(0x94D049BB133111EB))
    return _xor_shift(x, 31)


def _add(x: Halves, y: Halves) -> Halves:
    low = jnp.add(x[1], y[1])
    return jnp.add(x[0], y[0]) + (low < x[1]), low


def _xor_shift(x: Halves, bits: int) -> Halves:
    high, low = x
    return high ^ (high >> bits), low ^ (low >> bits | high << (32 - bits))


def _multiply(x: Halves, y: Halves) -> Halves:
    # The product of the low halves carries into the high one, which takes 16-bit parts to find.
    (a, b), (c, d) = divmod(x[1], 2**16), divmod(y[1], 2**16)
    middle = a * d + (b * d >> 16)
    carry = a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)
    return x[0] * y[1] + x[1] * y[0] + carry, x[1] * y[1]
