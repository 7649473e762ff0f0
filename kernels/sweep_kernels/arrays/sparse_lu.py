"""Sparse linear systems inside kernels, by LU factorisation on the diagonal.

The order of the pivots and the pattern of the factors are found once, by Markowitz's rule (Duff, Erisman and
Reid, Direct Methods for Sparse Matrices). Tables of that pattern drive every loop, so the code does not grow
with the matrix.
"""

from __future__ import annotations

import heapq
import itertools
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.builder import Builder

Wholes: TypeAlias = NDArray[np.int64]


@dataclass(frozen=True, eq=False)
class Elimination:
    """The pattern of the factors, row by row in the order of elimination, with rising columns."""

    rank: Wholes  # of each unknown in that order
    rows: Wholes
    columns: Wholes
    work: int  # multiply-adds in one factorisation

    def places(self, rows: Wholes, columns: Wholes) -> Wholes:
        """Where these entries of the matrix lie among those of the factors."""
        size = len(self.rank)
        return np.searchsorted(self.rows * size + self.columns, self.rank[rows] * size + self.rank[columns])


def eliminate(size: int, rows: Wholes, columns: Wholes, most_work: float) -> Elimination | None:
    """Pivots that create little fill (Markowitz's rule), or None once they take more than `most_work`."""
    right: list[set[int]] = [set() for _ in range(size)]
    below: list[set[int]] = [set() for _ in range(size)]
    for i, j in zip(rows[rows != columns].tolist(), columns[rows != columns].tolist(), strict=True):
        right[i].add(j)
        below[j].add(i)
    heap = [(len(right[k]) * len(below[k]), k) for k in range(size)]
    heapq.heapify(heap)
    rank, work, done = np.full(size, -1), 0, itertools.count()
    while heap:
        cost, pivot = heapq.heappop(heap)
        if rank[pivot] >= 0 or cost != len(right[pivot]) * len(below[pivot]):
            continue
        rank[pivot], work = next(done), work + cost
        if work > most_work:
            return None
        for own, other in ((right, below), (below, right)):
            for k in other[pivot]:
                own[k] |= own[pivot]
                own[k] -= {k, pivot}
        for k in right[pivot] | below[pivot]:
            heapq.heappush(heap, (len(right[k]) * len(below[k]), k))
    pairs = [(k, j) for k in range(size) for j in (k, *right[k])] + [
        (i, k) for k in range(size) for i in below[k]
    ]
    ranked = np.unique(rank[np.array(pairs)] @ [size, 1])
    return Elimination(rank, ranked // size, ranked % size, work)


class SparseLU:
    """The subroutines `factorise` and `solve`, and the memory that they work in.

    Write the matrix into `entries`, at the elimination's places, before `factorise`. Write a right side into
    `unknowns`, by rank, before `solve`, which leaves the solution there.
    """

    def __init__(self, build: Builder, elimination: Elimination) -> None:
        self._build, self._pattern = build, elimination
        self.entries = build.scratch(len(elimination.rows))
        self.unknowns = build.scratch(len(elimination.rank))
        self._diagonal = build.table(np.flatnonzero(elimination.rows == elimination.columns))
        with build.subroutine("factorise") as self.factorise:
            self._factorise()
        with build.subroutine("solve") as self.solve:
            self._substitute(elimination.columns < elimination.rows, 1)
            with build.repeat(len(elimination.rank), rolled=True) as k:
                self.unknowns[k] = self.unknowns[k] * self.entries[self._diagonal[k]]
            self._substitute(elimination.columns > elimination.rows, -1)

    def _factorise(self) -> None:
        """Leaves L and U with ones on their diagonals, and the reciprocal of each pivot between them."""
        build, entries, diagonal, row = self._build, self.entries, self._diagonal, self.unknowns
        size, columns = len(self._pattern.rank), build.table(self._pattern.columns)
        starts = build.table(np.searchsorted(self._pattern.rows, np.arange(size + 1)))
        with build.repeat(size, rolled=True) as i:
            first, middle, last = starts[i], diagonal[i], starts[i + 1]
            with build.repeat(last, first, rolled=True) as at:
                row[columns[at]] = entries[at]
            with build.repeat(middle, first, rolled=True) as at:
                k = columns[at]
                multiple, pivot = row[k], diagonal[k]
                entries[at] = multiple * entries[pivot]
                with build.repeat(starts[k + 1], pivot + 1, rolled=True) as upper:
                    j = columns[upper]
                    row[j] = row[j] - multiple * entries[upper]
            entries[middle] = inverse = 1 / row[i]
            with build.repeat(last, middle + 1, rolled=True) as at:
                entries[at] = row[columns[at]] * inverse

    def _substitute(self, is_chosen: NDArray[np.bool_], direction: int) -> None:
        """One flat loop over a triangle, ordered so that neighbouring updates seldom wait for each other."""
        places = np.flatnonzero(is_chosen)[::direction]
        rows, columns = self._pattern.rows[places], self._pattern.columns[places]
        ready, turns = [0] * len(self._pattern.rank), []
        for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
            ready[i] = max(ready[i], ready[j]) + 1
            turns.append(ready[i])
        order = np.argsort(turns, kind="stable")
        table, x = self._build.table(np.stack([places, rows, columns], axis=1)[order]), self.unknowns
        with self._build.repeat(len(order), rolled=True) as update:
            place, row, column = table.read(3 * update, 3)
            x[row] = x[row] - self.entries[place] * x[column]
