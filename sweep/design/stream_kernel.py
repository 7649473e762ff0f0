"""The streams of `streams.py` as compiled loops, for large designs. They give the same bits.

This file is never imported: `sampled.py` hands its text to the kernels' cache.
"""

from typing import Any

from numba import njit
from numpy import float64, int64, uint32, uint64

_ARGUMENTS = 16  # as in `sampled.py`
_inlined = njit(inline="always", error_model="numpy")


@_inlined
def _fraction(state: Any) -> Any:
    bits = (state ^ state >> uint64(30)) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> uint64(27)) * uint64(0x94D049BB133111EB)
    return uint64(bits >> uint64(12) | uint64(0x3FF << 52)).view(float64) - (1 - 2.0**-53)


@_inlined
def _hashed(half: Any, key: Any) -> Any:
    mixed = uint32(uint32(uint32(half * uint32(0x9E3779B1)) ^ key) * uint32(0x85EBCA6B))
    return uint32(uint32(mixed ^ mixed >> uint32(15)) * uint32(0xC2B2AE35))


@_inlined
def _round(high: Any, low: Any, keys: Any, low_bits: Any, rows: Any) -> Any:
    low = uint32(low ^ _hashed(high, uint32(keys[0])) >> uint32(32 - low_bits))
    high = uint32(high + uint32(uint64(_hashed(low, uint32(keys[1]))) * uint64(rows) >> uint64(32)))
    return min(high, uint32(high - rows)), low


@_inlined
def _feistel(number: Any, keys: Any, low_bits: Any, rows: Any) -> Any:
    high, low = uint32(number >> low_bits), uint32(number & (1 << low_bits) - 1)
    high, low = _round(high, low, keys[:2], low_bits, rows)
    high, low = _round(high, low, keys[2:], low_bits, rows)
    return int64(high) << low_bits | int64(low)


@_inlined
def _real(bits: Any) -> Any:
    return int64(bits).view(float64)


@_inlined
def _bits_within(value: Any, least: Any, most: Any) -> Any:
    return float64(min(max(value, least), most)).view(int64)


def kernel(work: Any, count: int) -> None:
    """`work` points to whole numbers: the arguments, and then room for the bits of `count` values."""
    offset, slope, least, most = _real(work[0]), _real(work[1]), _real(work[2]), _real(work[3])
    start, key, strata, low_bits, rows = work[4], uint64(work[5]), work[6], work[7] & 31, uint32(work[8])
    keys, end = (work[9], work[10], work[11], work[12]), _ARGUMENTS + count
    step = uint64(0x9E3779B97F4A7C15)
    state = key + uint64(start) * step
    if strata == 0:
        for i in range(_ARGUMENTS, end):
            work[i] = _bits_within(_fraction(state) * slope + offset, least, most)
            state += step
        return
    largest = 0
    for i in range(count):
        work[_ARGUMENTS + i] = place = _feistel(start + i, keys, low_bits, rows)
        largest = max(largest, place)
    for i in range(_ARGUMENTS, end if largest >= strata else 0):
        while work[i] >= strata:
            work[i] = _feistel(work[i], keys, low_bits, rows)
    for i in range(_ARGUMENTS, end):
        fraction = (_fraction(state) + float64(work[i])) * (1 / strata)
        work[i] = _bits_within(fraction * slope + offset, least, most)
        state += step
