"""The mean, the quantiles and the counts of each series of draws, in bounded memory.

Quantiles are exact even of more numbers than memory holds. They interpolate linearly, as NumPy's do.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.policy import replicates
from sweep.policy.draws import DrawBlock, Draws
from sweep.result.blocks import Block
from sweep_kernels import Floats

MOST_HELD = 2**24  # values

_ABOUT = {
    "mean": "mean over the draws",
    "quantiles": "quantiles over the draws",
    "standard_error": "standard error of the mean, for independent draws",
    "integration_error": "estimated error of the mean that is due to the integration",
    "share_lower": "share of the draws in which the scenario is below the baseline",
    "draws": "draws that were used",
    "flagged": "draws that were left out as flagged",
    "undefined": "draws that were left out as NaN or infinite",
}

_DIGIT_BITS = 16
_SIGN = np.uint64(1 << 63)


def statistics(draws: Draws, levels: Floats, groups: int | None = None) -> dict[str, xr.Variable]:
    """Each statistic over the dimensions of the series. `quantiles` also has `quantile`.

    The runs of one Saltelli or Morris group are far from independent, so each of `groups` counts as one draw.
    """
    arrays: dict[str, NDArray[Any]] = {}
    for batch in draws.batches(MOST_HELD):
        shape = [part.stop - part.start for part in batch.values()]
        for name, values in _of_batch(draws, batch, levels, groups).items():
            if name not in arrays:
                arrays[name] = np.empty((*draws.sizes.values(), *values.shape[1:]), values.dtype)
            arrays[name][tuple(batch.values())] = values.reshape((*shape, *values.shape[1:]))
    dims = (*draws.sizes, "quantile")
    return {
        name: xr.Variable(dims[: arrays[name].ndim], arrays[name], {"long_name": about})
        for name, about in (_ABOUT | replicates.ABOUT).items()
        if name in arrays
    }


def _of_batch(draws: Draws, batch: Block, levels: Floats, groups: int | None) -> dict[str, NDArray[Any]]:
    series = math.prod(part.stop - part.start for part in batch.values())
    held = np.empty((series, draws.count)) if draws.count <= MOST_HELD else None
    sums, seen = _Sums(series), 0
    points = draws.replicates and replicates.PointMoments(
        series, draws.count // draws.replicates, draws.replicates
    )
    for piece in draws.pieces(batch):
        sums.add(piece)
        if points:
            points.add(piece)
        if held is not None:
            held[:, seen : (seen := seen + piece.values.shape[1])] = piece.values
    found = sums.results()
    if points:
        means = np.where(points.counts > 0, points.means, np.nan)
        found |= points.results(groups) | {"mean_quantiles": held_quantiles(means, levels)}
    elif groups:
        found["standard_error"] *= math.sqrt(max(draws.count / groups, 1))
    if held is not None:
        return found | {"quantiles": held_quantiles(held, levels)}
    read = functools.partial(_values, draws, batch)
    return found | {"quantiles": streamed_quantiles(read, int(sums.count[0]), levels, MOST_HELD)[None]}


def _values(draws: Draws, batch: Block) -> Iterator[Floats]:
    return (piece.values[0] for piece in draws.pieces(batch, with_errors=False))


class _Sums:
    """Running counts and moments. Pieces are merged about their own means (Chan, Golub and LeVeque 1979)."""

    def __init__(self, series: int) -> None:
        self.count, self.selected, self.flagged, self.lower = np.zeros((4, series), np.int64)
        self.mean, self.squares, self.errors = np.zeros((3, series))

    def add(self, piece: DrawBlock) -> None:
        values = piece.values
        usable = values == values
        count = np.count_nonzero(usable, axis=1)
        mean = np.where(usable, values, 0).sum(axis=1) / np.maximum(count, 1)
        gap, share = mean - self.mean, count / np.maximum(self.count + count, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            self.squares += np.square(np.where(usable, values - mean[:, None], 0)).sum(axis=1)
            self.squares += self.count * share * gap * gap
        self.mean += gap * share
        self.count += count
        self.errors += np.where(usable, piece.errors, 0).sum(axis=1)
        self.lower += np.count_nonzero(values < 0, axis=1)
        self.selected += np.count_nonzero(piece.selected, axis=1)
        self.flagged += np.count_nonzero(piece.flagged, axis=1)

    def results(self) -> dict[str, NDArray[Any]]:
        count = np.where(self.count > 0, self.count, np.nan)
        return {
            "mean": np.where(self.count > 0, self.mean, np.nan),
            "standard_error": np.sqrt(self.squares / count / np.where(count > 1, count - 1, np.nan)),
            "integration_error": self.errors / count,
            "share_lower": self.lower / count,
            "draws": self.count,
            "flagged": self.flagged,
            "undefined": self.selected - self.flagged - self.count,
        }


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
