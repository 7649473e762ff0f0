"""The structure of sparse matrices of expressions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.numerics.linear import Matrix
from sweep_kernels.symbolic.expr import ZERO, Expr


def pattern(matrix: Matrix) -> NDArray[np.bool_]:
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
