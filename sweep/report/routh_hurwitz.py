"""The characteristic polynomial and the Hurwitz determinants, as numbers.

They are decimals of many digits: the determinants cancel heavily, and soon leave the range of a float.
"""

from __future__ import annotations

import decimal
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

_DIGITS = 200


def coefficients(eigenvalues: Iterable[complex]) -> list[Decimal]:
    """The monic polynomial with these roots, highest power first. Complex roots must come in pairs."""
    product = np.array([Decimal(1)])
    with decimal.localcontext(prec=_DIGITS):
        for root in eigenvalues:
            real, imaginary = Decimal(root.real), Decimal(root.imag)
            if imaginary >= 0:
                factor = [-2 * real, real**2 + imaginary**2] if imaginary else [-real]
                product = np.convolve(product, np.array([Decimal(1), *factor]))
    return list(product)


def hurwitz_determinants(polynomial: Sequence[Decimal]) -> list[Decimal]:
    """The Hurwitz determinants: all positive if and only if every root has a negative real part."""
    degree = len(polynomial) - 1
    padded = dict(enumerate(polynomial))
    matrix = np.array([[padded.get(2 * j - i + 1, Decimal(0)) for j in range(degree)] for i in range(degree)])
    with decimal.localcontext(prec=_DIGITS):
        return [_determinant(matrix[:size, :size].copy()) for size in range(1, degree + 1)]


def _determinant(matrix: np.ndarray) -> Decimal:
    result = Decimal(1)
    for k in range(len(matrix)):
        if not (rows := [i for i in range(k, len(matrix)) if matrix[i, k]]):
            return Decimal(0)
        pivot, *others = rows
        for i in others:
            matrix[i, k:] -= matrix[pivot, k:] * (matrix[i, k] / matrix[pivot, k])
        matrix[[k, pivot]] = matrix[[pivot, k]]
        result *= matrix[k, k] if pivot == k else -matrix[k, k]
    return result
