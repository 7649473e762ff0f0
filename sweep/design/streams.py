"""Random numbers and permutations by index, so that any range of a design costs only that range.

These definitions are frozen: a seed gives the same points in every release, on every machine.
"""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats

Numbers: TypeAlias = range | NDArray[np.int64]  # point numbers; a range has step 1

FRACTION_BITS = 52
_ONE = np.float64(1).view(np.uint64)


def as_array(numbers: Numbers) -> NDArray[np.int64]:
    return np.arange(numbers.start, numbers.stop, dtype=np.int64) if isinstance(numbers, range) else numbers


@functools.lru_cache(maxsize=4096)
def stream_key(seed: int, *labels: str | int) -> int:
    """64 bits that start an independent stream for each use of a seed."""
    text = "\0".join(map(str, (seed, *labels)))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "little")


def random_bits(key: int, numbers: Numbers) -> NDArray[np.uint64]:
    """The top 52 bits of SplitMix64 (Steele, Lea and Flood 2014), without its last shift.

    That shift only stirs the bits that matter least in a fraction.
    """
    bits = as_array(numbers).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits += np.uint64(key)
    shifted = np.empty_like(bits)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= np.right_shift(bits, np.uint64(shift), out=shifted)
        bits *= np.uint64(multiplier)
    bits >>= np.uint64(64 - FRACTION_BITS)
    return bits


def as_fractions(bits: NDArray[np.uint64]) -> Floats:
    """(bits + 1/2) / 2^52 exactly, so never 0 or 1. Reuses the memory of `bits`."""
    bits |= _ONE
    fractions = bits.view(np.float64)
    fractions -= 1 - 2.0 ** -(FRACTION_BITS + 1)
    return fractions


def uniform(key: int, numbers: Numbers) -> Floats:
    return as_fractions(random_bits(key, numbers))


def scatter(size: int, count: int) -> NDArray[np.int64]:
    """A fixed random choice of up to `size` different numbers below `count`."""
    return cipher(0, count).permuted(range(min(size, count)))


@functools.lru_cache(maxsize=1024)
def cipher(key: int, count: int) -> Cipher:
    low_bits = max(1, (count - 1).bit_length() // 2)
    # Narrow halves mix slowly, and small designs can afford more rounds.
    keys = random_bits(key, range(4 if count > 2**16 else 16)).astype(np.uint32)
    return Cipher(count, low_bits, -(-count >> low_bits), tuple(keys.tolist()))


@dataclass(frozen=True)
class Cipher:
    """A random permutation of range(count): a Feistel network with cycle walking (Black and Rogaway 2002)."""

    count: int
    low_bits: int
    rows: int  # of 2^low_bits numbers each; the last may reach past `count`
    keys: tuple[int, ...]

    def permuted(self, numbers: Numbers) -> NDArray[np.int64]:
        places = self._feistel(as_array(numbers))
        outside = np.flatnonzero(places >= self.count)
        while outside.size:
            places[outside] = self._feistel(places[outside])
            outside = outside[places[outside] >= self.count]
        return places

    def _feistel(self, numbers: NDArray[np.int64]) -> NDArray[np.int64]:
        high = (numbers >> self.low_bits).astype(np.uint32)
        low = (numbers & (1 << self.low_bits) - 1).astype(np.uint32)
        for low_key, high_key in zip(self.keys[::2], self.keys[1::2], strict=True):
            low ^= _hashed(high, low_key) >> np.uint32(32 - self.low_bits)
            high += (_hashed(low, high_key) * np.uint64(self.rows) >> np.uint64(32)).astype(np.uint32)
            high = np.minimum(high, high - np.uint32(self.rows))  # modulo rows, since a negative wraps round
        return high.astype(np.int64) << self.low_bits | low


def _hashed(half: NDArray[np.uint32], key: int) -> NDArray[np.uint32]:
    mixed = (half * np.uint32(0x9E3779B1) ^ np.uint32(key)) * np.uint32(0x85EBCA6B)
    return (mixed ^ mixed >> np.uint32(15)) * np.uint32(0xC2B2AE35)
