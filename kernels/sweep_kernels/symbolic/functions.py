"""Named functions of expressions."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, Operand, apply, as_expr, table, where

exp = functools.partial(apply, "exp")
log = functools.partial(apply, "log")
sqrt = functools.partial(apply, "sqrt")
floor = functools.partial(apply, "floor")
sin = functools.partial(apply, "sin")
cos = functools.partial(apply, "cos")
equal = functools.partial(apply, "eq")
differ = functools.partial(apply, "ne")
# These two pass a NaN on; `larger` and `smaller` are one instruction, and do not.
minimum = functools.partial(apply, "min")
maximum = functools.partial(apply, "max")
# entry(table, i) holds i within the table; rank(table, x) counts the sorted entries up to x.
entry = functools.partial(apply, "entry")
rank = functools.partial(apply, "rank")


def larger(a: Operand, b: Operand) -> Expr:
    """The larger of the two, and `b` if either is NaN."""
    return where(as_expr(a) > b, a, b)


def smaller(a: Operand, b: Operand) -> Expr:
    """The smaller of the two, and `b` if either is NaN."""
    return where(as_expr(a) < b, a, b)


def ceil(x: Expr) -> Expr:
    return -floor(-x)


def is_finite(x: Expr) -> Expr:
    return abs(x) < INF


def all_of(conditions: Iterable[Expr]) -> Expr:
    return functools.reduce(Expr.__and__, conditions, ONE)


def any_of(conditions: Iterable[Expr]) -> Expr:
    return functools.reduce(Expr.__or__, conditions, ZERO)


def polynomial(x: Expr, coefficients: Sequence[Operand]) -> Expr:
    """Horner's rule, with the constant term first."""
    return functools.reduce(lambda value, c: value * x + c, reversed(coefficients), ZERO)


def interpolate(x: Expr, knots: Sequence[float], values: Sequence[float], *, linear: bool = True) -> Expr:
    """A line, or else steps, through `values` at rising `knots`; level beyond the ends."""
    piece = rank(table(knots), x)
    level = entry(table([values[0], *values]), piece)
    if not linear:
        return level
    slopes = [0.0, *np.diff(values) / np.diff(knots), 0.0]
    return level + entry(table(slopes), piece) * (x - entry(table([knots[0], *knots]), piece))
