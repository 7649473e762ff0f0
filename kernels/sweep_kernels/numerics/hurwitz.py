"""Whether all eigenvalues of a matrix of expressions lie in the left half-plane, without finding them.

This is the Routh-Hurwitz criterion (Gantmacher, The Theory of Matrices, volume 2), applied to each
irreducible block. A sign counts only where it exceeds a bound on its rounding error.
"""

from __future__ import annotations

import functools
import itertools

from sweep_kernels.numerics.linear import Matrix, irreducible_blocks, pattern, submatrix
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr
from sweep_kernels.symbolic.functions import all_of, any_of
from sweep_kernels.symbolic.rounding import Rounding

_LARGEST_BLOCK = 8  # the minors double with each row, so a larger block is left to the eigenvalues


def characteristic_polynomial(matrix: Matrix) -> list[Expr]:
    """The coefficients of det(sI - matrix), highest first, by minors: no division, and zeros are free."""
    size = len(matrix)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> list[Expr]:
        """The minor of the last rows and these columns, with the constant term first."""
        row = size - len(columns)
        result = [ZERO] * (len(columns) + 1) if columns else [ONE]
        for position, column in enumerate(columns):
            if column == row or matrix[row][column] is not ZERO:
                for power, value in enumerate(minor(columns[:position] + columns[position + 1 :])):
                    signed = -value if position % 2 else value
                    result[power] = result[power] - matrix[row][column] * signed
                    if column == row:
                        result[power + 1] = result[power + 1] + signed
        return result

    return minor(tuple(range(size)))[::-1]


def routh_array(coefficients: list[Expr]) -> list[list[Expr]]:
    """Its first column, below the leading 1, holds the ratios of the Hurwitz determinants."""
    rows = [coefficients[0::2], coefficients[1::2]]
    while len(rows[-2]) > 1:
        ratio = rows[-2][0] * (1 / rows[-1][0])
        pairs = itertools.zip_longest(rows[-2][1:], rows[-1][1:], fillvalue=ZERO)
        rows.append([above - ratio * below for above, below in pairs])
    return rows


def stability_tests(matrix: Matrix, rounding: Rounding) -> tuple[Expr, Expr]:
    """Conditions for surely stable and for surely unstable. Where neither holds, find the eigenvalues."""
    stable: list[Expr] = []
    unstable: list[Expr] = []
    for block in irreducible_blocks(pattern(matrix)):
        if len(block) > _LARGEST_BLOCK:
            stable.append(ZERO)
            continue
        coefficients = characteristic_polynomial(submatrix(matrix, block))
        unstable += map(rounding.is_negative, coefficients[1:])
        so_far = ONE
        for entry, *_ in routh_array(coefficients)[1:]:
            unstable.append(so_far & rounding.is_negative(entry))
            so_far = so_far & rounding.is_positive(entry)
        stable.append(so_far)
    return all_of(stable), any_of(unstable)
