"""A design that is repeated: in each scenario, at each combination of crossed values, and in replicates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep.design.design import Design
from sweep.design.grid import Grid
from sweep_kernels import Floats

SCENARIO = "(scenario)"  # among a design's points, the scenario's number. No name in a model holds a bracket


@dataclass(frozen=True, eq=False)
class Crossed:
    """The dimensions are the scenario, the crossed names, those of the draws, and then any replicates."""

    scenarios: tuple[str, ...]  # empty unless the study lists them
    cross: Grid
    draws: Design
    replicates: int = 0  # of each point, in a stochastic study

    @property
    def kind(self) -> str:
        return self.draws.kind

    @property
    def names(self) -> tuple[str, ...]:
        return self.cross.names + self.draws.names

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return (len(self.scenarios),) * bool(self.scenarios) + self.cross.shape

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cell_shape + self.draws.shape + (self.replicates,) * bool(self.replicates)

    @property
    def axes(self) -> Mapping[str, Floats]:
        return {**self.cross.axes, **(self.draws.axes or {})}

    @property
    def log_scaled(self) -> frozenset[str]:
        return self.cross.log_scaled | self.draws.log_scaled

    @property
    def carried(self) -> Mapping[str, NDArray[Any]]:
        return self.draws.carried

    @property
    def alignment(self) -> int:
        return self.draws.alignment

    def points(self, start: int, stop: int) -> dict[str, Floats]:
        if not self.replicates:
            return self._distinct(start, stop)
        first, last = start // self.replicates, -(-stop // self.replicates)
        lengths = np.diff(np.clip(np.arange(first, last + 1) * self.replicates, start, stop)).astype(np.int64)
        return {name: np.repeat(values, lengths) for name, values in self._distinct(first, last).items()}

    def _distinct(self, start: int, stop: int) -> dict[str, Floats]:
        size = math.prod(self.draws.shape)
        first, count = start % size, stop - start
        if first + count <= size:
            draws = self.draws.points(first, first + count)
        elif count < size:
            head, tail = self.draws.points(first, size), self.draws.points(0, first + count - size)
            draws = {name: np.concatenate([head[name], tail[name]]) for name in head}
        else:
            whole = self.draws.points(0, size)
            draws = {name: np.resize(np.roll(values, -first), count) for name, values in whole.items()}
        cells = np.arange(start // size, -(-stop // size) + 1)
        lengths = np.diff(np.clip(cells * size, start, stop)).astype(np.int64)
        return {name: np.repeat(values, lengths) for name, values in self._cells(cells[:-1]).items()} | draws

    def at(self, indices: NDArray[np.int64]) -> dict[str, Floats]:
        cells, draws = np.divmod(
            np.asarray(indices, np.int64) // max(self.replicates, 1), math.prod(self.draws.shape)
        )
        return self._cells(cells) | self.draws.at(draws)

    def _cells(self, cells: NDArray[np.int64]) -> dict[str, Floats]:
        scenario, within = np.divmod(cells, math.prod(self.cross.shape))
        return ({SCENARIO: scenario.astype(np.float64)} if self.scenarios else {}) | self.cross.at(within)

    def extent(self, name: str) -> tuple[float, float]:
        return (self.cross if name in self.cross.names else self.draws).extent(name)

    def describe(self) -> dict[str, Any]:
        cells = {"scenarios": list(self.scenarios), "cross": self.cross.describe()}
        if not self.replicates:
            return self.draws.describe() | cells
        return self.draws.describe() | cells | {"replicates": self.replicates}


def in_cells(design: Design) -> Crossed:
    """Any design as cells and draws. One that is not crossed has a single cell."""
    return design if isinstance(design, Crossed) else Crossed((), Grid({}), design)
