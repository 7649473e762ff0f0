"""Random numbers and permutations by index, so that any range of a design costs only that range.

These definitions are frozen: a seed gives the same points in every release, on every machine.
"""

from __future__ import annotations

import hashlib
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Numbers: TypeAlias = range | NDArray[np.int64]  # point numbers; a range has step 1

FRACTION_BITS = 52
_ONE = np.float64(1).view(np.uint64)


def as_array(numbers: Numbers) -> NDArray[np.int64]:
    return np.arange(numbers.start, numbers.stop, dtype=np.int64) if isinstance(numbers, range) else numbers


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


def permuted(key: int, numbers: Numbers, count: int) -> NDArray[np.int64]:
    """Where a random permutation of range(count) sends these numbers."""
    places = _feistel(key, as_array(numbers), count)
    # The cipher's domain is a little larger than `count`: walk its cycles back inside.
    outside = np.flatnonzero(places >= count)
    while outside.size:
        places[outside] = _feistel(key, places[outside], count)
        outside = outside[places[outside] >= count]
    return places


def _feistel(key: int, numbers: NDArray[np.int64], count: int) -> NDArray[np.int64]:
    """A keyed bijection on whole rows of 2^low_bits numbers (Black and Rogaway 2002)."""
    low_bits = max(1, (count - 1).bit_length() // 2)
    rows = np.uint32(-(-count >> low_bits))
    high = (numbers >> low_bits).astype(np.uint32)
    low = numbers.astype(np.uint32)
    low &= np.uint32((1 << low_bits) - 1)
    # Narrow halves mix slowly, and small designs can afford more rounds.
    rounds = 2 if count > 2**16 else 8
    for low_key, high_key in random_bits(key, range(2 * rounds)).astype(np.uint32).reshape(-1, 2):
        low ^= _hashed(high, low_key, low_bits)
        high += _hashed(low, high_key, 31)
        high -= high // rows * rows  # NumPy vectorises // but not %
    places = high.astype(np.int64)
    places <<= low_bits
    places |= low
    return places


def _hashed(half: NDArray[np.uint32], key: np.uint32, bits: int) -> NDArray[np.uint32]:
    mixed = half * np.uint32(0x9E3779B1)
    mixed ^= key
    mixed *= np.uint32(0x85EBCA6B)
    mixed ^= mixed >> np.uint32(15)
    mixed *= np.uint32(0xC2B2AE35)
    mixed >>= np.uint32(32 - bits)
    return mixed
