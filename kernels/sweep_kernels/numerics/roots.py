"""All positive roots of many polynomials, with error bounds and a flag where rounding could hide one.

A polynomial is monotonic between the roots of its derivative, so those bracket its own, however close.
Applying that to each derivative in turn is Rolle's method of cascades. Newton's method, kept within the
bracket by bisection, then refines each root.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from sweep_kernels.array_types import Flags, Floats
from sweep_kernels.codegen.formula import Formula, named, select, unknowns
from sweep_kernels.symbolic.expr import NAN, Expr, symbol, where
from sweep_kernels.symbolic.functions import all_of, larger, polynomial, smaller, sqrt
from sweep_kernels.symbolic.rounding import SAFETY, UNIT_ROUNDOFF, Rounding

# Steps in one formula. More make it slower to compile, and waste work on the points that have converged.
_STEPS_PER_PASS = 7
_MOST_PASSES = 14  # enough to bisect any bracket of floating-point numbers
_LOW, _HIGH, _X = symbol("(low)"), symbol("(high)"), symbol("(x)")


class Roots(NamedTuple):
    values: Floats  # (degree, count), rising, with NaN for those that are not there
    errors: Floats
    certain: Flags  # that no positive root is missing or spurious


def positive_roots(coefficients: Floats, errors: Floats) -> Roots:
    """The positive roots. Both arguments are (degree + 1, count), constant term first; degree >= 2."""
    size, count = coefficients.shape
    given = named(unknowns("c", size), coefficients) | named(unknowns("error", size), errors)
    if size == 3:
        result = _quadratic()(given, count)
        return Roots(result["roots"], result["errors"], result["certain"][0] != 0)
    low, high = _bounds(size)(given, count)["bounds"]
    turns = _roots_between(_derivative(coefficients), low, high)
    roots = _roots_beside(coefficients, turns, low, high)
    given |= named(unknowns("turn", size - 2), turns) | named(unknowns("root", size - 1), roots)
    result = _check(size)(given, count)
    return Roots(roots, result["errors"], result["certain"][0] != 0)


def _derivative(coefficients: Floats) -> Floats:
    return coefficients[1:] * np.arange(1, len(coefficients))[:, None]


def _roots_between(coefficients: Floats, low: Floats, high: Floats) -> Floats:
    if len(coefficients) > 3:
        return _roots_beside(coefficients, _roots_between(_derivative(coefficients), low, high), low, high)
    given = named(unknowns("c", 3), coefficients) | dict.fromkeys(named(unknowns("error", 3), range(3)), 0.0)
    return np.clip(_quadratic()(given, len(low))["roots"], low, high)


def _roots_beside(coefficients: Floats, turns: Floats, low: Floats, high: Floats) -> Floats:
    """The root, or NaN, in each of the brackets that `low`, the `turns` and `high` make."""
    size, count = coefficients.shape
    given = named(unknowns("c", size), coefficients)
    ends = named([_LOW, *unknowns("turn", size - 2), _HIGH], [low, *turns, high])
    brackets = _brackets(size)(given | ends, count)
    roots = np.full((size - 1, count), np.nan)
    for k, crossing in enumerate(brackets["crossing"]):
        points = np.flatnonzero(crossing != 0)
        left, right = brackets["knots"][k, points], brackets["knots"][k + 1, points]
        state = np.array([left, right, np.sqrt(left) * np.sqrt(right), crossing[points]])
        for _ in range(_MOST_PASSES):
            if not len(points):
                break
            values = select(given, points) | named([_LOW, _HIGH, _X, symbol("(rise)")], state)
            result = _refinement(size)(values, len(points))
            roots[k, points] = result["state"][2]
            unsettled = np.flatnonzero(result["settled"][0] == 0)
            points, state = points[unsettled], result["state"][:, unsettled]
    return roots


def _uncertain_coefficients(size: int) -> tuple[list[Expr], list[Expr], Rounding]:
    c, errors = unknowns("c", size), unknowns("error", size)
    return c, errors, Rounding(dict(zip(c, errors, strict=True)))


def _noise(x: Expr, c: list[Expr], errors: list[Expr] | None = None) -> Expr:
    """How far the computed value at x > 0 may be from the true one."""
    own = [abs(value) * (len(c) * UNIT_ROUNDOFF) for value in c]
    return polynomial(x, own if errors is None else [a + b for a, b in zip(own, errors, strict=True)])


def _slope(x: Expr, c: list[Expr]) -> Expr:
    return polynomial(x, [power * value for power, value in enumerate(c)][1:])


def _root_error(x: Expr, c: list[Expr], errors: list[Expr]) -> Expr:
    return (abs(polynomial(x, c)) + _noise(x, c, errors)) / abs(_slope(x, c))


@functools.cache
def _quadratic() -> Formula:
    c, errors, rounding = _uncertain_coefficients(3)
    discriminant = c[1] * c[1] - 4 * c[0] * c[2]
    q = -0.5 * (c[1] + where(c[1] < 0, -sqrt(discriminant), sqrt(discriminant)))
    roots = [where(x > 0, x, NAN) for x in (smaller(q / c[2], c[0] / q), larger(q / c[2], c[0] / q))]
    no_double_root = rounding.is_nonzero(discriminant) | rounding.is_positive(c[1] * c[2])
    certain = rounding.is_nonzero(c[0]) & rounding.is_nonzero(c[2]) & no_double_root
    return Formula(roots=roots, errors=[_root_error(x, c, errors) for x in roots], certain=[certain])


@functools.cache
def _bounds(size: int) -> Formula:
    """Cauchy's bounds, with room to spare."""
    c = unknowns("c", size)
    largest = functools.reduce(larger, map(abs, c))
    return Formula(bounds=[abs(c[0]) / (4 * largest), 4 * largest / abs(c[-1])])


@functools.cache
def _brackets(size: int) -> Formula:
    c, knots = unknowns("c", size), [_LOW]
    for turn in [*unknowns("turn", size - 2), _HIGH]:
        knots.append(larger(turn, knots[-1]))  # an absent turn gives an empty bracket
    above = [polynomial(knot, c) > 0 for knot in knots]
    return Formula(
        knots=knots, crossing=[right - left for left, right in zip(above, above[1:], strict=False)]
    )


@functools.cache
def _refinement(size: int) -> Formula:
    """Newton's method inside a bracket, which is first narrowed on a log scale."""
    c, low, high, x, rise = unknowns("c", size), _LOW, _HIGH, _X, symbol("(rise)")
    for _ in range(_STEPS_PER_PASS):
        value = polynomial(x, c)
        settled = abs(value) < _noise(x, c)
        is_past = value * rise > 0
        low, high = where(is_past, low, x), where(is_past, x, high)
        newton = x - value / _slope(x, c)
        is_usable = (high < 4 * low) & (low <= newton) & (newton <= high)
        x = where(settled, x, where(is_usable, newton, sqrt(low * high)))
    return Formula(state=[low, high, x, rise], settled=[abs(polynomial(x, c)) < _noise(x, c)])


@functools.cache
def _check(size: int) -> Formula:
    c, errors, rounding = _uncertain_coefficients(size)
    touching = (abs(polynomial(x, c)) <= SAFETY * _noise(x, c, errors) for x in unknowns("turn", size - 2))
    certain = all_of([rounding.is_nonzero(c[0]), rounding.is_nonzero(c[-1]), *(~test for test in touching)])
    return Formula(errors=[_root_error(x, c, errors) for x in unknowns("root", size - 1)], certain=[certain])
