"""Reads one output draw by draw, or its differences from a baseline, in pieces of bounded size."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from sweep.records.stage import ERROR, STATUS
from sweep.result.blocks import Block, point_dims
from sweep.result.cells import baseline_of, cell_dims
from sweep.result.outputs import OutputName
from sweep.result.replicates import replicate_dim
from sweep.result.values import (
    EQUILIBRIUM_TYPE,
    SELECTED,
    flagged_points,
    is_checked,
    output_dims,
    output_values,
    selected_points,
)
from sweep_kernels import Floats

_PIECE_VALUES = 2**21


@dataclass(frozen=True)
class DrawBlock:
    """Some draws of some series. Each array has the shape (series, draws)."""

    values: Floats  # NaN wherever a draw is left out
    flagged: NDArray[np.bool_]
    selected: NDArray[np.bool_]
    errors: Floats  # of the integration, in the output's unit; NaN where it was not estimated


class Draws:
    """An output as series of draws: one for each cell, and each time or label that the output leaves free."""

    def __init__(
        self, dataset: xr.Dataset, output: OutputName, baseline: str | None, pooled: Sequence[str]
    ) -> None:
        self.output = output
        self._cells = [dim for dim in cell_dims(dataset) if dim not in pooled]
        self.sizes = {dim: dataset.sizes[dim] for dim in (*self._cells, *output_dims(output))}
        self._draws = {dim: dataset.sizes[dim] for dim in point_dims(dataset) if dim not in self._cells}
        self.count = math.prod(self._draws.values())
        self.replicates = self._draws.get(
            replicate_dim(dataset) or "", 0
        )  # in each point, or 0 if there are none
        self._baseline = None if baseline is None else baseline_of(dataset, baseline)
        self._chunks = dataset[STATUS.name].encoding.get("preferred_chunks", {})
        needed = {output.variable, STATUS.name, ERROR.name, EQUILIBRIUM_TYPE, SELECTED}
        self._dataset = dataset.drop_vars(dataset.variables.keys() - needed)

    def batches(self, room: int) -> Iterator[Block]:
        """Blocks of series that cover them all, each with at most `room` values or else a single series."""
        most = {dim: self._chunks[dim] for dim in self._cells if dim in self._chunks}
        return _cover(self.sizes, room // max(self.count, 1), most)

    def pieces(self, batch: Block, *, with_errors: bool = True) -> Iterator[DrawBlock]:
        """Every draw of a batch. A store is read a chunk at a time, since a variable may be very wide."""
        series = math.prod(part.stop - part.start for part in batch.values())
        most = {dim: self._chunks[dim] for dim in self._draws if dim in self._chunks}
        for draws in _cover(self._draws, math.inf if most else _PIECE_VALUES // series, most):
            block = batch | draws
            sizes = {dim: part.stop - part.start for dim, part in block.items()}
            part = self._dataset.isel(block, missing_dims="ignore")
            selected = _flat(selected_points(part), sizes, series)
            values, flagged, errors = self._read(part, sizes, series, with_errors)
            if self._baseline is not None:
                other = self._dataset.isel({**block, **self._baseline}, missing_dims="ignore")
                base, base_flagged, base_errors = self._read(other, sizes, series, with_errors)
                with np.errstate(invalid="ignore"):
                    values, flagged, errors = values - base, flagged | base_flagged, errors + base_errors
            usable = np.isfinite(values) & selected & ~flagged
            yield DrawBlock(np.where(usable, values, np.nan), flagged & selected, selected, errors)

    def _read(
        self, part: xr.Dataset, sizes: Mapping[str, int], series: int, with_errors: bool
    ) -> tuple[Floats, NDArray[np.bool_], Floats]:
        values = _flat(output_values(part, self.output), sizes, series)
        errors = np.broadcast_to(np.nan, (series, 1))
        if with_errors and is_checked(self.output) and ERROR.name in part:
            errors = _flat(part.variables[ERROR.name], sizes, series) * np.abs(values)
        return values, _flat(flagged_points(part, self.output), sizes, series), errors


def _flat(variable: xr.Variable, sizes: Mapping[str, int], series: int) -> NDArray:
    return variable.compute().set_dims(sizes).values.reshape(series, -1)


def _cover(sizes: Mapping[str, int], room: float, most: Mapping[str, int]) -> Iterator[Block]:
    """Blocks with at most `room` elements, and at most `most` along a dimension, filled from the last."""
    steps: dict[str, int] = {}
    for dim in reversed(list(sizes)):
        steps[dim] = int(max(1, min(sizes[dim], room, most.get(dim, math.inf))))
        room /= steps[dim]
    starts: Sequence[range] = [range(0, size, steps[dim]) for dim, size in sizes.items()]
    for corner in itertools.product(*starts):
        yield {
            dim: slice(at, min(at + steps[dim], sizes[dim])) for dim, at in zip(sizes, corner, strict=True)
        }
