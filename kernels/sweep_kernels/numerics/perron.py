"""The spectral radius of small matrices without negative entries, and the eigenvectors that go with it.

Some shapes have a closed form. Otherwise Noda's iteration (Noda, 1971) finds the Perron vector: it is inverse
iteration with a shift above the radius, so that every solve is with an M-matrix and needs no pivoting.
"""

from __future__ import annotations

import functools

import numpy as np

from sweep_kernels.array_types import Floats
from sweep_kernels.codegen.formula import Formula, named, unknowns
from sweep_kernels.numerics.linear import LU, Matrix, pattern
from sweep_kernels.symbolic.expr import ONE, Expr, total
from sweep_kernels.symbolic.functions import larger, smaller, sqrt
from sweep_kernels.symbolic.identities import Identities, dot

_LARGEST_UNROLLED = 24  # rows; past this a written-out solve is slow to compile, and LAPACK takes over
_MOST_STEPS = 16  # convergence is quadratic, so the few points that need more go to LAPACK
_AGREEMENT = 2e-14  # between the bounds on the radius; rounding could keep them from coming closer


def closed_form_radius(block: Matrix, identities: Identities) -> Expr | None:
    """The radius of an irreducible block of rank one, of two rows or of one cycle; otherwise None."""
    size = len(block)
    if size == 1 or identities.has_rank_one(block):
        return total(block[i][i] for i in range(size))
    if size == 2:
        (a, b), (c, d) = block
        return (a + d) / 2 + sqrt(((a - d) / 2) ** 2 + b * c)
    if pattern(block).sum() == size:
        return functools.reduce(Expr.__mul__, map(total, block)) ** (1 / size)
    return None


def perron_vectors(matrices: Floats) -> Floats:
    """The eigenvector of each spectral radius, or NaN. Shapes are (n, n, count) and (n, count)."""
    size, _, count = matrices.shape
    vectors = np.ones((size, count))
    waiting = np.arange(count)
    for _ in range(_MOST_STEPS if size <= _LARGEST_UNROLLED else 0):
        part = matrices if len(waiting) == count else matrices[:, :, waiting]
        values = named(unknowns("entry", size * size), part.reshape(size * size, -1))
        step = _noda_step(size)(values | named(unknowns("vector", size), vectors[:, waiting]), len(waiting))
        unsettled = step["settled"][0] == 0
        waiting = waiting[unsettled]
        vectors[:, waiting] = step["vector"][:, unsettled]
        if not len(waiting):
            return vectors
    vectors[:, waiting] = _by_lapack(np.moveaxis(matrices[:, :, waiting], 2, 0)).T
    return vectors


@functools.cache
def _noda_step(size: int) -> Formula:
    """Noda's iteration: inverse iteration, shifted to the Collatz-Wielandt upper bound."""
    flat, vector = unknowns("entry", size * size), unknowns("vector", size)
    matrix = [flat[i * size : (i + 1) * size] for i in range(size)]
    ratios = [dot(row, vector) / x for row, x in zip(matrix, vector, strict=True)]
    low, high = functools.reduce(smaller, ratios), functools.reduce(larger, ratios)
    shift = high * (1 + _AGREEMENT)
    shifted = [[(shift if i == j else 0) - a for j, a in enumerate(row)] for i, row in enumerate(matrix)]
    better = LU(shifted).solve(vector)
    scale = ONE / total(better)
    settled = (
        (high - low <= _AGREEMENT * high) & (total(ratios) >= 0) & (functools.reduce(smaller, vector) > 0)
    )
    return Formula(settled=[settled], vector=[x * scale for x in better])


def _by_lapack(matrices: Floats) -> Floats:
    vectors = np.full(matrices.shape[:2], np.nan)
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values, columns = np.linalg.eig(matrices[finite])
    vectors[finite] = np.abs(columns[np.arange(len(values)), :, values.real.argmax(axis=1)])
    return vectors
