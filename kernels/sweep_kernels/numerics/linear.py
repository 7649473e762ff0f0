"""Square matrices of expressions: their block structure, and linear solves in kernels.

The factorisation is LU with pivots from the diagonal, in the order of Markowitz's rule (Duff, Erisman and
Reid, Direct Methods for Sparse Matrices). Choosing pivots by size would make lanes take different paths. The
diagonal is sound for M-matrices and for I/h - J; elsewhere the caller must check the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.symbolic.expr import ZERO, Expr

Matrix: TypeAlias = Sequence[Sequence[Expr]]

_MOST_UNROLLED = 2500  # operations; past this, loops compile much faster and run as fast


def elimination_order(matrix: Matrix) -> tuple[list[int], int]:
    """Pivots that create little fill (Markowitz's rule), and the multiply-adds that they take."""
    rows = {i: {j for j, a in enumerate(row) if a is not ZERO and j != i} for i, row in enumerate(matrix)}
    columns = {j: {i for i in rows if j in rows[i]} for j in rows}
    order, work = [], 0
    while rows:
        pivot = min(rows, key=lambda k: len(rows[k]) * len(columns[k]))
        right, below = rows.pop(pivot), columns.pop(pivot)
        for i in below:
            rows[i] = (rows[i] | right) - {i, pivot}
        for j in right:
            columns[j] = (columns[j] | below) - {j, pivot}
        order.append(pivot)
        work += (len(right) + 1) * len(below)
    return order, work


class LU:
    """Factors as expressions: zeros cost nothing, and a solution can be differentiated."""

    def __init__(self, matrix: Matrix) -> None:
        self.order = elimination_order(matrix)[0]
        self._rows = rows = [[matrix[i][j] for j in self.order] for i in self.order]
        for k, pivot_row in enumerate(rows):
            right = [j for j in range(k + 1, len(rows)) if pivot_row[j] is not ZERO]
            for row in rows[k + 1 :]:
                if row[k] is not ZERO:
                    row[k] = row[k] * (1 / pivot_row[k])
                    for j in right:
                        row[j] = row[j] - row[k] * pivot_row[j]

    @property
    def pivots(self) -> list[Expr]:
        """The pivots in the order of elimination. Their product is the determinant."""
        return [row[k] for k, row in enumerate(self._rows)]

    def solve(self, right_side: Sequence[Expr]) -> list[Expr]:
        x = [right_side[i] for i in self.order]
        for i, row in enumerate(self._rows):
            for j in range(i):
                x[i] = x[i] - row[j] * x[j]
        for i, row in reversed(list(enumerate(self._rows))):
            for j in reversed(range(i + 1, len(x))):
                x[i] = x[i] - row[j] * x[j]
            x[i] = x[i] * (1 / row[i])
        return [value for _, value in sorted(zip(self.order, x, strict=True), key=lambda pair: pair[0])]


class LoopedLU:
    """Dense factors in scratch memory, with code whose size does not follow the work."""

    def __init__(self, build: Builder, matrix: Matrix) -> None:
        self._build = build
        self._size = n = len(matrix)
        self._factors = factors = build.scratch(n * n)
        self._vector = build.scratch(n)
        with build.repeat(n * n) as k:
            factors.write(k, [0], masked=False)
        for place, value in enumerate(value for row in matrix for value in row):
            if value is not ZERO:
                factors.write(place, [value], masked=False)
        with build.repeat(n) as k:
            inverse = 1 / factors[k * n + k]
            factors.write(k * n + k, [inverse], masked=False)
            with build.repeat(n, start=k + 1) as i:
                multiple = factors[i * n + k] * inverse
                factors.write(i * n + k, [multiple], masked=False)
                with build.repeat(n, start=k + 1) as j:
                    factors.write(
                        i * n + j, [factors[i * n + j] - multiple * factors[k * n + j]], masked=False
                    )

    def solve(self, right_side: Sequence[Expr]) -> list[Expr]:
        build, n, factors, x = self._build, self._size, self._factors, self._vector
        x.write(0, right_side, masked=False)
        with build.repeat(n) as j:
            known = x[j]
            with build.repeat(n, start=j + 1) as i:
                x.write(i, [x[i] - factors[i * n + j] * known], masked=False)
        with build.repeat(n) as from_end:
            j = n - 1 - from_end
            known = x[j] * factors[j * n + j]
            x.write(j, [known], masked=False)
            with build.repeat(j) as i:
                x.write(i, [x[i] - factors[i * n + j] * known], masked=False)
        return x.read(0, n)


def factorise(build: Builder, matrix: Matrix) -> LU | LoopedLU:
    """Factors that are written out if they are few, and otherwise computed in loops by `build`."""
    return LU(matrix) if elimination_order(matrix)[1] <= _MOST_UNROLLED else LoopedLU(build, matrix)


def solving_work(matrix: Matrix, solves: int) -> int:
    """Operations in `factorise` and that many solves."""
    n, work = len(matrix), elimination_order(matrix)[1]
    if work > _MOST_UNROLLED:
        return 2 * (n**3 // 3 + solves * n * n)
    return work + 4 * n + solves * sum(a is not ZERO for row in LU(matrix)._rows for a in row)


def pattern(matrix: Matrix) -> NDArray[np.bool_]:
    """Which entries are not zero by structure."""
    entries = [[entry is not ZERO for entry in row] for row in matrix]
    return np.array(entries, dtype=bool).reshape(len(matrix), len(matrix))


def reachable(links: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Entry (i, j) tells whether a chain of links, possibly empty, leads from i to j."""
    reach = links | np.eye(len(links), dtype=bool)
    for via in range(len(links)):
        reach[reach[:, via]] |= reach[via]
    return reach


def irreducible_blocks(links: NDArray[np.bool_]) -> list[list[int]]:
    """The diagonal blocks of the matrix's triangular form. Their eigenvalues are the matrix's."""
    reach = reachable(links)
    blocks = (tuple(np.flatnonzero(row).tolist()) for row in reach & reach.T)
    return [list(block) for block in dict.fromkeys(blocks)]


def submatrix(matrix: Matrix, indices: Sequence[int]) -> list[list[Expr]]:
    return [[matrix[i][j] for j in indices] for i in indices]


def entries(matrix: Matrix) -> list[Expr]:
    return [entry for row in matrix for entry in row]
