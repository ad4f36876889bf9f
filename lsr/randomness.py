"""Random draws that belong to a meter and a time, however a series is cut into chunks."""

import dataclasses
import hashlib
from typing import NamedTuple

import numpy as np


class Place(NamedTuple):
    """Where a chunk lies: its meters, its first interval's number since 1970, and `wall_days`."""

    meters: tuple[str, ...]
    first: int
    days: np.ndarray


@dataclasses.dataclass(frozen=True)
class Draws:
    """Which random series to make.

    Attributes:
        count: how many.
        seed: fixes them. A series does not depend on the `count`, or on the other meters.
        stratified: spread them evenly at each choice. They are then no longer independent, and
            their mean and quantiles are steadier. The count must be a power of two.
    """

    count: int
    seed: int = 0
    stratified: bool = False

    def uniforms(self, place: Place, shape: tuple[int, ...]) -> np.ndarray:
        """[count, meters, time, choices] between 0 and 1. Rows beyond the meters are padding."""
        rows, length, choices = shape
        names = [f"{self.seed}:{meter}".encode() for meter in place.meters]
        digests = b"".join(hashlib.blake2b(name, digest_size=8).digest() for name in names)
        state = np.resize(np.frombuffer(digests, "<u8"), rows)[:, None, None]
        time = (place.first + np.arange(length)).astype(np.uint64)[None, :, None]
        state = _mix(_mix(state + time) + np.arange(choices, dtype=np.uint64))
        number = np.arange(self.count, dtype=np.uint64)[:, None, None, None]
        if self.stratified:
            stride = (_mix(state) | np.uint64(1)) << np.uint64(65 - self.count.bit_length())
            bits = state + number * stride
        else:
            bits = _mix(state + number)
        return (bits >> np.uint64(40)).astype(np.float32) / 2**24


def _mix(x: np.ndarray) -> np.ndarray:
    """SplitMix64's output function (Steele, Lea and Flood 2014)."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
