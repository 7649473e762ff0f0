"""Finds growing modes, which an L-stable step damps if it is long against them.

Both solutions would stay on an unstable equilibrium while the mode is below the local tolerance, and agree.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

from sweep_kernels.numerics.blocks import irreducible_blocks, pattern, submatrix
from sweep_kernels.numerics.hurwitz import characteristic_polynomial
from sweep_kernels.numerics.linear import Matrix
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, larger, smaller, sqrt

_LARGEST_BLOCK = 8
# Where the eigenvalues are out of reach, a step's error is held to this share of the change that it makes.
# A mode is then followed from the moment when it shows in the rates.
SHARE_OF_CHANGE = 1e-3


def is_searchable(slopes: Matrix) -> bool:
    """Whether `growth_speed` sees every mode."""
    return all(len(block) <= _LARGEST_BLOCK for block in irreducible_blocks(pattern(slopes)))


def growth_speed(slopes: Matrix, states: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
    """The modulus of the fastest eigenvalue with a positive real part, roughly; or 0 if there is none.

    A state that rests at exactly 0 carries no mode, so an infection that is absent does not count.
    """
    absent = [equal(state, 0) & equal(rate, 0) for state, rate in zip(states, rates, strict=True)]
    present = [[where(gone, 0, a) for a, gone in zip(row, absent, strict=True)] for row in slopes]
    blocks = (block for block in irreducible_blocks(pattern(slopes)) if len(block) <= _LARGEST_BLOCK)
    squares = (_squared_speed(characteristic_polynomial(submatrix(present, block))) for block in blocks)
    return sqrt(functools.reduce(lambda fastest, square: larger(square, fastest), squares, ZERO))


def _squared_speed(coefficients: list[Expr]) -> Expr:
    """Each row of Routh's array takes out the fastest stable mode that is left. So where the first column
    turns negative, the leading terms of the rows above are those of the growing mode or pair."""
    upper, lower = coefficients[0::2], coefficients[1::2]
    rows = [upper]
    while lower:
        rows.append(lower)
        ratio = upper[0] / lower[0]
        pairs = itertools.zip_longest(upper[1:], lower[1:], fillvalue=ZERO)
        upper, lower = lower, [above - ratio * below for above, below in pairs]
    square = ZERO
    for k in reversed(range(1, len(rows))):
        pivot, above = rows[k][0], rows[k - 1]
        real = (pivot * (1 / above[0])) ** 2
        if k > 1:
            real = smaller(abs(pivot * (1 / rows[k - 2][0])), real)
        turning = abs(above[1] * (1 / above[0])) if len(above) > 1 else ZERO
        square = where(pivot <= 0, larger(turning, real), square) if pivot is not ONE else square
    return square


def longest_step(speed: Expr, local_tolerance: Expr) -> Expr:
    """About the step that a method of order 4 would choose if the mode were as large as the states."""
    return smaller(4 * sqrt(sqrt(local_tolerance)), 1) / speed
