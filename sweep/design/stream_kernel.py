"""The streams of `streams.py` as compiled loops, for large designs. They give the same bits.

This file is never imported: `compiled_streams.py` hands its text to the kernels' cache.
"""

from typing import Any

from numba import njit
from numpy import float64, int64, uint32, uint64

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


@njit(nogil=True, error_model="numpy")
def kernel(work: Any, count: int) -> None:
    """`work` holds the arguments, and then room for `count` values."""
    offset, slope, least, most = work[:4].view(float64)
    start, key, strata, low_bits, rows = work[4], uint64(work[5]), work[6], work[7] & 31, uint32(work[8])
    keys = (work[9], work[10], work[11], work[12])
    places = work[len(work) - count :]
    values = places.view(float64)
    step = uint64(0x9E3779B97F4A7C15)
    state = key + uint64(start) * step
    if strata == 0:
        for i in range(count):
            values[i] = min(max(_fraction(state) * slope + offset, least), most)
            state += step
        return
    largest = 0
    for i in range(count):
        places[i] = place = _feistel(start + i, keys, low_bits, rows)
        largest = max(largest, place)
    for i in range(count if largest >= strata else 0):
        while places[i] >= strata:
            places[i] = _feistel(places[i], keys, low_bits, rows)
    for i in range(count):
        fraction = (_fraction(state) + float64(float64(values[i]).view(int64))) * (1 / strata)
        values[i] = min(max(fraction * slope + offset, least), most)
        state += step
