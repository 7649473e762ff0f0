"""The mean, the quantiles and the counts of each series of draws, in bounded memory."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.policy.draws import DrawBlock, Draws
from sweep.policy.order_statistics import held_quantiles, streamed_quantiles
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


def statistics(draws: Draws, levels: Floats) -> dict[str, xr.Variable]:
    """Each statistic over the dimensions of the series. `quantiles` also has `quantile`."""
    arrays: dict[str, NDArray[Any]] = {}
    for batch in draws.batches(MOST_HELD):
        shape = [part.stop - part.start for part in batch.values()]
        for name, values in _of_batch(draws, batch, levels).items():
            if name not in arrays:
                arrays[name] = np.empty((*draws.sizes.values(), *values.shape[1:]), values.dtype)
            arrays[name][tuple(batch.values())] = values.reshape((*shape, *values.shape[1:]))
    dims = (*draws.sizes, "quantile")
    return {
        name: xr.Variable(dims[: arrays[name].ndim], arrays[name], {"long_name": about})
        for name, about in _ABOUT.items()
    }


def _of_batch(draws: Draws, batch: Block, levels: Floats) -> dict[str, NDArray[Any]]:
    series = math.prod(part.stop - part.start for part in batch.values())
    held = np.empty((series, draws.count)) if draws.count <= MOST_HELD else None
    sums, seen = _Sums(series), 0
    for piece in draws.pieces(batch):
        sums.add(piece)
        if held is not None:
            held[:, seen : (seen := seen + piece.values.shape[1])] = piece.values
    if held is not None:
        return sums.results() | {"quantiles": held_quantiles(held, levels)}
    read = functools.partial(_values, draws, batch)
    return sums.results() | {
        "quantiles": streamed_quantiles(read, int(sums.count[0]), levels, MOST_HELD)[None]
    }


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
