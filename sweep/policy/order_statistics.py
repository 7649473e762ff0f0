"""Exact quantiles of more numbers than memory holds. They interpolate linearly, as NumPy's do by default."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sweep_kernels import Floats

_DIGIT_BITS = 16
_SIGN = np.uint64(1 << 63)


def held_quantiles(rows: Floats, levels: Floats) -> Floats:
    """The quantiles of each row's numbers, leaving out NaN. The rows are sorted in place."""
    rows.sort(axis=1)
    ranks, weights = _ranks(np.count_nonzero(rows == rows, axis=1), levels)
    low, high = (np.take_along_axis(rows, side, axis=1) for side in ranks)
    return low + (high - low) * weights


def streamed_quantiles(read: Callable[[], Iterable[Floats]], count: int, levels: Floats, room: int) -> Floats:
    """The quantiles of `count` numbers that `read` gives in pieces, holding about `room` at a time.

    Each pass counts the values by their next 16 bits, until those around a wanted rank are few enough to
    sort. That takes two or three passes, and four at most.
    """
    if not count:
        return np.full(len(levels), np.nan)
    ranks, weights = _ranks(np.array([count]), levels)
    searches = {int(rank): _Search(int(rank), count) for rank in np.unique(ranks)}
    for shift in range(64 - _DIGIT_BITS, -1, -_DIGIT_BITS):
        if going := [search for search in searches.values() if search.key is None]:
            _narrow(going, read(), shift, max(room // len(going), 1))
    found = {rank: _value(search.key or 0) for rank, search in searches.items()}
    low, high = (np.array([found[int(rank)] for rank in side[0]]) for side in ranks)
    return low + (high - low) * weights[0]


@dataclass
class _Search:
    rank: int  # among the values whose leading bits are `prefix`
    count: int  # of those values
    prefix: int = 0
    key: int | None = None  # once it is found


def _narrow(searches: list[_Search], pieces: Iterable[Floats], shift: int, room: int) -> None:
    """One pass over the values, which finds each search's value or its next digit."""
    held: dict[int, list[NDArray[np.uint64]]] = {one.prefix: [] for one in searches if one.count <= room}
    counts = {one.prefix: np.zeros(1 << _DIGIT_BITS, np.int64) for one in searches if one.count > room}
    for piece in pieces:
        keys = _keys(piece)
        leading = keys >> np.uint64(shift) >> np.uint64(_DIGIT_BITS)
        for prefix, parts in held.items():
            parts.append(keys[leading == prefix])
        for prefix, total in counts.items():
            digits = (keys[leading == prefix] >> np.uint64(shift)).astype(np.uint16)
            total += np.bincount(digits, minlength=len(total))
    for search in searches:
        if search.prefix in held:
            search.key = int(np.partition(np.concatenate(held[search.prefix]), search.rank)[search.rank])
            continue
        total = counts[search.prefix]
        digit = int(np.searchsorted(total.cumsum(), search.rank, side="right"))
        search.rank, search.count = search.rank - int(total[:digit].sum()), int(total[digit])
        search.prefix = search.prefix << _DIGIT_BITS | digit
        search.key = None if shift else search.prefix


def _keys(values: Floats) -> NDArray[np.uint64]:
    """Whole numbers in the order of the values, less those that are NaN."""
    bits = values[values == values].view(np.int64)
    return (bits ^ (bits >> 63)).view(np.uint64) | (~bits.view(np.uint64) & _SIGN)


def _value(key: int) -> float:
    bits = np.uint64(key)
    return float((bits ^ _SIGN if bits & _SIGN else ~bits).view(np.float64))


def _ranks(counts: NDArray[np.intp], levels: Floats) -> tuple[NDArray[np.int64], Floats]:
    """The ranks below and above each level, and the weight of the second."""
    places = np.maximum(counts - 1, 0)[:, None] * levels
    return np.stack([np.floor(places), np.ceil(places)]).astype(np.int64), places % 1
