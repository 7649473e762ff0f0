"""Sparse matrices in the slots of `runs.py`: the entries of a linear map, and LU factors for an M-matrix.

The factorisation is the envelope, or skyline, method in reverse Cuthill-McKee order (George and Liu, Computer
Solution of Large Sparse Positive Definite Systems). All fill lies between a row's first entry and the
diagonal, so each update is one run. The pattern is data here, and nothing is compiled for it; the stiff
stepper's factors, which live inside its kernel, are in `arrays/sparse_lu.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sweep_kernels.array_types import Indices
from sweep_kernels.numerics import runs
from sweep_kernels.numerics.runs import PLUS_ONE, Runs, Slots, joined, products, ranges

MOST_ENTRIES = 3_000_000  # bounds the memory: each entry takes a slot for every point


class TooDense(Exception):
    """A matrix, or its factors, would have more than `MOST_ENTRIES` entries."""


class SparseMatrix(NamedTuple):
    """Entries in order of row and column. After `assembly`, their values lie in the slots from `first` on."""

    rows: Indices
    columns: Indices
    first: int
    assembly: Runs


def _counted(lengths: Indices) -> tuple[Indices, Indices]:
    if lengths.sum() > MOST_ENTRIES:
        raise TooDense
    return ranges(lengths)


def matrix_of(linear: Runs, inputs: Indices, outputs: Indices, slots: Slots) -> SparseMatrix:
    """The matrix of the linear map from the slots `inputs` to the slots `outputs`, multiplied out."""
    owners, k = _counted(linear[:, runs.LENGTH])
    steps = linear[owners, runs.TARGET_STEP :] * k[:, None]
    edges = linear[owners, runs.TARGET : runs.TARGET_STEP] + steps
    targets, factors, sources = edges[np.argsort(edges[:, 0], kind="stable")].T
    width = slots.count
    column_of = np.full(width, -1)
    column_of[inputs] = np.arange(len(inputs))
    rows, reached, weights = np.arange(len(outputs)), outputs, np.full(len(outputs), PLUS_ONE)
    assembly, finished = [], []
    while len(rows):  # each round follows every path one edge further back
        low, high = np.searchsorted(targets, reached), np.searchsorted(targets, reached, "right")
        paths, k = _counted(high - low)
        edge = low[paths] + k
        pairs, merged = np.unique(rows[paths] * width + sources[edge], return_inverse=True)
        first = slots.take(len(pairs))
        assembly.append(products(first + merged, weights[paths], factors[edge]))
        (rows, reached), weights = np.divmod(pairs, width), first + np.arange(len(pairs))
        ended = column_of[reached] >= 0
        finished.append([rows[ended] * width + column_of[reached[ended]], weights[ended]])
        rows, reached, weights = rows[~ended], reached[~ended], weights[~ended]
    places, weights = np.concatenate(finished, axis=1)
    pairs, merged = np.unique(places, return_inverse=True)
    first = slots.take(len(pairs))
    assembly.append(products(first + merged, PLUS_ONE, weights))
    return SparseMatrix(*np.divmod(pairs, width), first, joined(assembly))


class EnvelopeLU:
    """Factors of V = -matrix, without pivoting, which suits an M-matrix.

    The matrix is put in block triangular form. Only a block with cycles fills in, within its envelope.
    """

    def __init__(self, matrix: SparseMatrix, size: int, slots: Slots) -> None:
        self.order, block, self._depth = _block_order(matrix, size)
        rank = np.argsort(self.order)
        self._rows, self._columns = rows, columns = rank[matrix.rows], rank[matrix.columns]
        self._values = matrix.first + np.arange(len(rows))
        self._is_inside = inside = block[rows] == block[columns]
        self._begin = np.arange(size)  # of each row's envelope, and of each column's
        np.minimum.at(self._begin, np.maximum(rows, columns)[inside], np.minimum(rows, columns)[inside])
        self._width = np.arange(size) - self._begin
        self._origin = np.cumsum(self._width) - self._width - self._begin  # where entry 0 of a row would lie
        self._below, self._lower, self._upper = (slots.take(self._width.sum()) for _ in range(3))
        self.diagonal, self.inverse_pivots, self.work = (slots.take(size) for _ in range(3))
        self.right_side = self.work + rank  # the slots that a solve reads, and overwrites
        self.factorisation = joined([matrix.assembly, self._loading(), self._elimination()])

    def _loading(self) -> Runs:
        i, j, origin = self._rows[self._is_inside], self._columns[self._is_inside], self._origin
        off_diagonal = np.where(i > j, self._below + origin[i] + j, self._upper + origin[j] + i)
        places = np.where(i == j, self.diagonal + i, off_diagonal)
        return products(places, PLUS_ONE, self._values[self._is_inside])

    def _elimination(self) -> Runs:
        lower, upper, origin, begin = self._lower, self._upper, self._origin, self._begin
        i, k = _counted(self._width)
        j = begin[i] + k
        start = np.maximum(begin[i], begin[j])
        below, along = self._below + origin[i] + j, (0, 1, 1)
        entries = [
            products(
                upper + origin[i] + j, lower + origin[j] + start, upper + origin[i] + start, j - start, along
            ),
            products(below, lower + origin[i] + start, upper + origin[j] + start, j - start, along),
            products(lower + origin[i] + j, below, self.inverse_pivots + j),
        ]
        each = np.arange(len(begin))
        diagonal = self.diagonal + each
        pivots = [
            products(diagonal, lower + origin + begin, upper + origin + begin, self._width, along),
            runs.negated_inverses(self.inverse_pivots + each, diagonal),
        ]
        return _sorted([*entries, *pivots], np.r_[i, i, i, each, each], np.r_[j, j, j, each, each])

    def solving(self, solution: Indices) -> Runs:
        """The linear map from `right_side` to the slots `solution`."""
        each, x, outside = np.arange(len(solution)), solution[self.order], ~self._is_inside
        rows, columns, size = self._rows[outside], self._columns[outside], len(solution)
        envelope, span = self._origin + self._begin, self.work + self._begin
        parts = [
            products(self.work + rows, self._values[outside], x[columns]),
            products(self.work + each, self._lower + envelope, span, self._width, (0, 1, 1)),
            products(x, self.inverse_pivots + each, self.work + each),
            products(span, self._upper + envelope, x, self._width, (1, 1, 0)),
        ]
        back = 2 * size - each
        return _sorted(
            parts, self._depth[np.r_[rows, each, each, each]], np.r_[rows - size, each, back, back]
        )


def _sorted(parts: list[Runs], major: Indices, minor: Indices) -> Runs:
    ordered = joined(parts)[np.lexsort((minor, major))]
    return ordered[ordered[:, runs.LENGTH] > 0]


def _block_order(matrix: SparseMatrix, size: int) -> tuple[Indices, Indices, Indices]:
    """An order that makes the matrix block lower triangular, and in that order each block and its depth."""
    from scipy.sparse import csgraph, csr_array

    def graph(rows: Indices, columns: Indices) -> csr_array:
        return csr_array(
            (np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (size, size)
        )

    count, labels = csgraph.connected_components(graph(matrix.rows, matrix.columns), connection="strong")
    inside = labels[matrix.rows] == labels[matrix.columns]
    depths = _depths(count, labels[matrix.rows[~inside]], labels[matrix.columns[~inside]])[labels]
    order = csgraph.reverse_cuthill_mckee(graph(matrix.rows[inside], matrix.columns[inside])).astype(np.intp)
    order = order[np.lexsort((labels[order], depths[order]))]
    return order, labels[order], depths[order]


def _depths(count: int, later: Indices, earlier: Indices) -> Indices:
    """The length of the longest path to each node of a graph without cycles."""
    by_start = np.argsort(earlier, kind="stable")
    later, bounds = later[by_start], np.searchsorted(earlier[by_start], np.arange(count + 1))
    waiting = np.bincount(later, minlength=count)
    levels = [np.flatnonzero(waiting == 0)]
    while len(level := levels[-1]):
        owners, k = ranges(bounds[level + 1] - bounds[level])
        reached, times = np.unique(later[bounds[level][owners] + k], return_counts=True)
        waiting[reached] -= times
        levels.append(reached[waiting[reached] == 0])
    return ranges(np.array(list(map(len, levels))))[0][np.argsort(np.concatenate(levels))]
