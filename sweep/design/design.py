"""What every design offers: any range of its points, at a cost that follows the range alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray


class Design(Protocol):
    """The points of a study, numbered in C order over `shape`. It is pickled to workers."""

    @property
    def kind(self) -> str: ...

    @property
    def names(self) -> tuple[str, ...]:
        """The varied parameters and initial states, in the model's order."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension: of any scenarios, of each axis, and then of any samples."""

    @property
    def axes(self) -> Mapping[str, NDArray[np.float64]] | None:
        """The values along each name that is a dimension. The other names lie along `sample`."""

    @property
    def log_scaled(self) -> frozenset[str]:
        """The names that are best drawn on a log axis."""

    @property
    def carried(self) -> Mapping[str, NDArray[Any]]:
        """A table's other columns, whole: numbers, or text as objects."""

    @property
    def alignment(self) -> int:
        """The runs in one Saltelli or Morris group, or 1. Chunks should start at its multiples."""

    def points(self, start: int, stop: int) -> dict[str, NDArray[np.float64]]: ...

    def at(self, indices: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        """The points with these numbers, as for a pilot sample."""

    def extent(self, name: str) -> tuple[float, float]:
        """Bounds on the values that `name` takes, possibly infinite."""

    def describe(self) -> dict[str, Any]:
        """Plain JSON that differs whenever the points differ."""
