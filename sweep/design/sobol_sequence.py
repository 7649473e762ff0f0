"""Sobol's sequence by index, with a random linear scramble and digital shift (Matousek 1998).

The direction numbers are Joe and Kuo's (2008): see joe_kuo.LICENSE. The definition is frozen.
"""

from __future__ import annotations

import functools
import importlib.resources

import numpy as np
from numpy.typing import NDArray

from sweep.design.streams import FRACTION_BITS, Numbers, as_fractions, random_bits, stream_key
from sweep_kernels import Floats

_DIGIT_BITS = 10  # an index is taken ten bits at a time, each through a table
_DIGITS = 5
_DIGIT_MASK = (1 << _DIGIT_BITS) - 1
_RECORD_BYTES, _POLYNOMIAL_BITS = 22, 19  # of each dimension in joe_kuo.bin


def sobol(seed: int, dimension: int, numbers: Numbers) -> Floats:
    """One coordinate of the points with these numbers."""
    tables = _tables(seed, dimension)
    if not isinstance(numbers, range):
        return as_fractions(tables[0, numbers & _DIGIT_MASK] ^ _upper_part(tables, numbers >> _DIGIT_BITS))
    rows = np.arange(numbers.start >> _DIGIT_BITS, -(-numbers.stop >> _DIGIT_BITS))
    bits = (_upper_part(tables, rows)[:, None] ^ tables[0]).ravel()
    skipped = numbers.start & _DIGIT_MASK
    return as_fractions(bits[skipped : skipped + len(numbers)])


def _upper_part(tables: NDArray[np.uint64], rows: NDArray[np.int64]) -> NDArray[np.uint64]:
    part = tables[1].take(rows & _DIGIT_MASK)
    for digit in range(1, -(-int(rows.max(initial=0)).bit_length() // _DIGIT_BITS)):
        part ^= tables[digit + 1].take(rows >> digit * _DIGIT_BITS & _DIGIT_MASK)
    return part


@functools.lru_cache(maxsize=1024)
def _tables(seed: int, dimension: int) -> NDArray[np.uint64]:
    """For each digit of an index, what each of its values adds to the point."""
    noise = random_bits(stream_key(seed, "sobol", dimension), range(FRACTION_BITS + 1))
    directions = _scrambled(direction_numbers(dimension), noise[1:]).reshape(_DIGITS, _DIGIT_BITS)
    tables = np.zeros((_DIGITS, 1), np.uint64)
    tables[0] = noise[0]
    for bit in range(_DIGIT_BITS):
        tables = np.hstack([tables, tables ^ directions[:, bit, None]])
    return tables


def _scrambled(directions: NDArray[np.uint64], noise: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Lets each binary digit flip a random set of the less significant ones."""
    digits = np.uint64(1) << np.arange(FRACTION_BITS, dtype=np.uint64)
    columns = digits | (noise & (digits - np.uint64(1)))
    return np.bitwise_xor.reduce(np.where(directions[:, None] & digits, columns, np.uint64(0)), axis=1)


def direction_numbers(dimension: int) -> NDArray[np.uint64]:
    """The points numbered 1, 2, 4, ... before scrambling, as 52-bit fractions."""
    count = _DIGITS * _DIGIT_BITS
    polynomial, initial = _joe_kuo(dimension)
    degree = len(initial)
    odd = initial or [1] * count
    while len(odd) < count:
        following = odd[-degree]
        for lag in range(1, degree + 1):
            if polynomial >> (degree - lag) & 1:
                following ^= odd[-lag] << lag
        odd.append(following)
    return np.array([value << (FRACTION_BITS - 1 - bit) for bit, value in enumerate(odd)], np.uint64)


def _joe_kuo(dimension: int) -> tuple[int, list[int]]:
    """A dimension's primitive polynomial, and an initial odd number for each of its degrees.

    From its lowest bit, a record holds the polynomial and then each number without its last bit. The
    jth number, from 0, is below 2^(j + 1), so it takes j bits.
    """
    record = int.from_bytes(_records()[dimension * _RECORD_BYTES : (dimension + 1) * _RECORD_BYTES], "little")
    record, polynomial = divmod(record, 1 << _POLYNOMIAL_BITS)
    initial = []
    for bits in range(polynomial.bit_length() - 1):
        record, half = divmod(record, 1 << bits)
        initial.append(2 * half + 1)
    return polynomial, initial


@functools.cache
def _records() -> bytes:
    return (importlib.resources.files("sweep.design") / "joe_kuo.bin").read_bytes()
