"""Finds growing modes, which a step can damp if it is long against them.

Both solutions would stay on an unstable equilibrium while the mode is below the local tolerance, and agree.
Eigenvalues are too dear to find at each step, so the speed of such a mode is estimated from Routh's array for
the Jacobian's characteristic polynomial (Gantmacher, The Theory of Matrices, volume 2). That estimate can be
far too high, so before it flags a point the polynomial's roots are enclosed, by the method of Weierstrass
(Kerner, 1966).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.numerics.hurwitz import characteristic_polynomial, routh_array
from sweep_kernels.numerics.linear import Matrix, irreducible_blocks, pattern, submatrix
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, larger, smaller, sqrt

_Rows = list[list[Expr]]

_LARGEST_BLOCK = 8  # states that feed back on one another; a larger block costs too much code, and is skipped
# Where the eigenvalues are out of reach, a step's error is held to this fraction of the change that it makes.
# A mode is then followed from the moment when it shows in the rates.
FRACTION_OF_CHANGE = 1e-3
_MOST_SWEEPS = 100  # over a polynomial's roots; one that is still unplaced after these counts as fast


def is_searchable(slopes: Matrix) -> bool:
    """Whether `growth_speed` sees every mode."""
    return all(len(block) <= _LARGEST_BLOCK for block in irreducible_blocks(pattern(slopes)))


def growth_speed(slopes: Matrix, states: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
    """The modulus of the fastest eigenvalue with a positive real part, roughly; or 0 if there is none.

    `slopes` is the Jacobian of `rates` by `states`.
    """
    return _fastest(map(_squared_speed, _routh_arrays(slopes, states, rates)))


def growing_frequency(slopes: Matrix, states: Sequence[Expr], rates: Sequence[Expr]) -> Expr:
    """The angular frequency of the fastest growing oscillation, or 0. Even explicit steps can damp one."""
    return _fastest(map(_squared_frequency, _routh_arrays(slopes, states, rates)))


def mode_polynomials(slopes: Matrix, states: Sequence[Expr], rates: Sequence[Expr]) -> list[list[Expr]]:
    """The characteristic polynomial of each block that is small enough, with the highest power first.

    A state that rests at exactly 0 carries no mode, so an infection that is absent does not count.
    """
    absent = [equal(state, 0) & equal(rate, 0) for state, rate in zip(states, rates, strict=True)]
    present = [[where(gone, 0, a) for a, gone in zip(row, absent, strict=True)] for row in slopes]
    blocks = (block for block in irreducible_blocks(pattern(slopes)) if len(block) <= _LARGEST_BLOCK)
    return [characteristic_polynomial(submatrix(present, block)) for block in blocks]


def may_grow_and_turn(build: Builder, coefficients: Sequence[Expr], frequency: Expr) -> Expr:
    """False if no root of a monic polynomial has both a positive real part and an imaginary part above this.

    Each sweep corrects a guess for every root. The roots lie within discs around the guesses, whose radii are
    the degree times the corrections, so the search ends once every disc is clear of that region.
    """
    degree, per_unit = len(coefficients) - 1, 1 / frequency
    if degree < 2:
        return ZERO
    scaled, guesses, corrections = (build.scratch(size) for size in (degree, 2 * degree, 2 * degree))
    scaled.write(0, [a * per_unit**power for power, a in enumerate(coefficients[1:], 1)])
    angles = (np.arange(degree) + 0.1) * (2 * math.pi / degree)  # no guess is real, and no two are conjugate
    guesses.write(0, np.stack([np.cos(angles), np.sin(angles)], 1).ravel().tolist())
    is_possible = build.variable("possible", ONE)
    with build.repeat_while(is_possible.get, _MOST_SWEEPS):
        is_possible.set(0)
        with build.repeat(degree, rolled=True) as i:
            x, y = guesses.read(2 * i, 2)
            # The polynomial's value, and the product of the distances to the other guesses.
            parts = build.variables("weierstrass", [ONE, ZERO, ONE, ZERO])
            with build.repeat(degree, rolled=True) as j:
                (a, b, c, d), (u, v) = parts.get(), guesses.read(2 * j, 2)
                u, v = where(equal(i, j), 1, x - u), y - v
                parts.set([a * x - b * y + scaled[j], a * y + b * x, c * u - d * v, c * v + d * u])
            a, b, c, d = parts.get()
            u, v = (part / (c * c + d * d) for part in (a * c + b * d, b * c - a * d))
            corrections.write(2 * i, [u, v])
            radius = degree * sqrt(u * u + v * v)
            is_possible.set(is_possible.get() | ~((x + radius < 0) | (abs(y) + radius < 1)))
        with build.repeat(2 * degree, rolled=True) as i:
            guesses[i] = guesses[i] - corrections[i]
    return is_possible.get()


def _fastest(squares: Iterable[Expr]) -> Expr:
    return sqrt(functools.reduce(lambda fastest, square: larger(square, fastest), squares, ZERO))


def _routh_arrays(slopes: Matrix, states: Sequence[Expr], rates: Sequence[Expr]) -> Iterator[_Rows]:
    """Routh's array for each block. Each row takes out the fastest stable mode that is left, so where the
    first column turns negative, the leading terms of the rows above are those of the growing mode or pair.
    """
    return map(routh_array, mode_polynomials(slopes, states, rates))


def _squared_frequency(rows: _Rows) -> Expr:
    square = ZERO
    for above, row in reversed(list(itertools.pairwise(rows))):
        square = where(row[0] <= 0, above[1] * (1 / above[0]) if len(above) > 1 else 0, square)
    return square


def _squared_speed(rows: _Rows) -> Expr:
    square = ZERO
    for k in reversed(range(1, len(rows))):
        pivot, above = rows[k][0], rows[k - 1]
        real = (pivot * (1 / above[0])) ** 2
        if k > 1:
            real = smaller(abs(pivot * (1 / rows[k - 2][0])), real)
        turning = abs(above[1] * (1 / above[0])) if len(above) > 1 else ZERO
        square = where(pivot <= 0, larger(turning, real), square)
    return square


def longest_step(speed: Expr, local_tolerance: Expr) -> Expr:
    """About the step that a method of order 4 would choose if the mode were as large as the states."""
    return smaller(4 * sqrt(sqrt(local_tolerance)), 1) / speed
