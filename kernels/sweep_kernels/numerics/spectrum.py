"""Stacks of numerical matrices: eigenvalues with their uncertainty, inverses, and Floquet multipliers.

The first axis runs over the points. A singular matrix gives NaN, and never raises. An eigenvalue's
uncertainty is its first-order change under the errors of the entries, from its left and right eigenvectors
(Wilkinson, The Algebraic Eigenvalue Problem).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.array_types import Floats
from sweep_kernels.symbolic.rounding import SAFETY, UNIT_ROUNDOFF

# A real part beyond this fraction of the matrix's scale keeps its sign, even in a defective pair. Only nearer
# ones cost their eigenvectors.
_CLEAR = 1e-6


def eigenvalues(
    matrices: Floats, errors: Floats, blocks: Sequence[Sequence[int]]
) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    """The eigenvalues, largest real part first, or NaN; and whether the sign of each is in doubt.

    `errors` bounds the error of each entry. Working block by block keeps a slow mode apart from fast ones.
    """
    values = np.full(matrices.shape[:2], complex(np.nan, np.nan))
    doubtful = np.zeros(values.shape, dtype=bool)
    finite = np.flatnonzero(np.isfinite(matrices).all(axis=(1, 2)))
    for block in map(np.array, blocks):
        part = np.ix_(finite, block, block)
        values[np.ix_(finite, block)], doubtful[np.ix_(finite, block)] = _of_block(
            matrices[part], errors[part]
        )
    order = np.lexsort((-values.imag, -values.real), axis=1)
    return np.take_along_axis(values, order, axis=1), np.take_along_axis(doubtful, order, axis=1)


def _of_block(matrices: Floats, errors: Floats) -> tuple[NDArray[np.complex128], NDArray[np.bool_]]:
    if matrices.shape[1] == 1:
        return matrices[:, 0].astype(complex), ~(np.abs(matrices[:, 0]) > SAFETY * errors[:, 0])
    values = np.linalg.eigvals(matrices).astype(complex)
    # These two do not depend on the units of the states, as a norm would.
    sizes = np.abs(matrices)
    scale = np.maximum(np.sqrt((sizes * sizes.swapaxes(1, 2)).max(axis=(1, 2))), np.abs(values).max(axis=1))[
        :, None
    ]
    margin = np.maximum(_CLEAR * scale, SAFETY * np.diagonal(errors, 0, 1, 2).max(axis=1)[:, None])
    doubtful = ~(np.abs(values.real) > margin)
    near = np.flatnonzero(doubtful.any(axis=1))
    values[near], right = np.linalg.eig(matrices[near])
    left = np.abs(inverses(right.astype(complex)))
    spread = matrix_products(left, errors[near] + UNIT_ROUNDOFF * sizes[near])
    changes = matrix_products(spread, np.abs(right))
    shifts = np.diagonal(changes, 0, 1, 2) + matrices.shape[1] * UNIT_ROUNDOFF * scale[near]
    doubtful[near] = ~(np.abs(values[near].real) > np.fmin(SAFETY * shifts, margin[near]))
    return values, doubtful


def matrix_products(left: Floats, right: Floats) -> Floats:
    """The matrix products, summed in an order that does not follow the size or the layout of the stack."""
    result = np.zeros((len(left), left.shape[1], right.shape[2]))
    for k in range(left.shape[2]):
        result += left[:, :, k, None] * right[:, None, k, :]
    return result


def inverses(matrices: NDArray[Any]) -> NDArray[Any]:
    """The inverses, with NaN for a matrix that is singular or not finite."""
    usable = np.isfinite(matrices).all(axis=(1, 2))
    usable[usable] = np.isfinite(np.linalg.slogdet(matrices[usable]).logabsdet)
    result = np.full_like(matrices, np.nan)
    result[usable] = np.linalg.inv(matrices[usable])
    return result


def solutions(matrices: Floats, right_sides: Floats) -> Floats:
    """The solution of each system, with NaN where a matrix is singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, right_sides), np.float64)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right_sides.shape, np.nan)
        return np.concatenate(
            [solutions(a[None], b[None]) for a, b in zip(matrices, right_sides, strict=True)]
        )


def log_multiplier(matrices: Floats, period: float) -> float:
    """The logarithm of the leading Floquet multiplier of x' = A(t) x, by RK4.

    `matrices` holds A at 2^k + 1 even times over the period. The steps are multiplied in pairs and rescaled,
    so growth over any number of decades stays in range.
    """
    h, one = 2 * period / (len(matrices) - 1), np.eye(matrices.shape[1])
    first, middle, last = matrices[:-1:2], matrices[1::2], matrices[2::2]
    second = middle @ (one + h / 2 * first)
    third = middle @ (one + h / 2 * second)
    steps = one + h / 6 * (first + 2 * (second + third) + last @ (one + h * third))
    logarithm = 0.0
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
        sizes = np.abs(steps).max(axis=(1, 2), keepdims=True)
        steps, logarithm = steps / sizes, logarithm + np.log(sizes).sum()
    if not np.isfinite(steps).all():
        return np.nan
    return float(logarithm + np.log(np.abs(np.linalg.eigvals(steps[0])).max()))
