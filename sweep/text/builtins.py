"""The functions and constants that every expression may use."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from sweep_kernels.symbolic import (
    INF,
    NAN,
    Expr,
    apply,
    ceil,
    const,
    entry,
    equal,
    exp,
    floor,
    log,
    maximum,
    minimum,
    sqrt,
    table,
    where,
)


class Function(NamedTuple):
    build: Callable[..., Expr]
    arguments: int | None = 1  # None: two or more


FACTORIALS = table([*map(math.factorial, range(171)), math.inf])


def _factorial(n: Expr) -> Expr:
    return where((n >= 0) & equal(n, floor(n)), entry(FACTORIALS, n), NAN)


def _cosh(x: Expr) -> Expr:
    return (exp(x) + exp(-x)) / 2


def log1p(x: Expr) -> Expr:
    """log(1 + x), corrected for the rounding of the sum (Goldberg 1991, theorem 4)."""
    rounded = 1 + x
    correction = where(equal(rounded - 1, x), 1, x / (rounded - 1))
    return where(equal(rounded, 1), x, log(rounded) * correction)


def _odd(of_size: Callable[[Expr], Expr]) -> Function:
    """A function with f(-x) = -f(x), from a formula that is accurate for x >= 0."""
    return Function(lambda x: where(x < 0, -1, 1) * of_size(abs(x)))


FUNCTIONS: dict[str, Function] = {
    name: Function(functools.partial(apply, name))
    for name in ("exp", "log", "log10", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh", "atan")
} | {
    "min": Function(lambda *values: functools.reduce(minimum, values), None),
    "max": Function(lambda *values: functools.reduce(maximum, values), None),
    "mod": Function(functools.partial(apply, "mod"), 2),
    "ln": Function(log),
    "ceil": Function(ceil),
    "factorial": Function(_factorial),
    "asin": Function(lambda x: 2 * apply("atan", x / (1 + sqrt((1 - x) * (1 + x))))),
    "acos": Function(lambda x: 2 * apply("atan", sqrt((1 - x) / (1 + x)))),
    "sinh": Function(lambda x: apply("tanh", x) * _cosh(x)),  # no cancellation near 0
    "cosh": Function(_cosh),
    "asinh": _odd(lambda x: log1p(x + x * x / (1 + sqrt(1 + x * x)))),
    "acosh": Function(lambda x: log(x + sqrt(x - 1) * sqrt(x + 1))),
    "atanh": _odd(lambda x: log1p(2 * x / (1 - x)) / 2),
}

CONSTANTS: dict[str, Expr] = {"pi": const(math.pi), "π": const(math.pi), "inf": INF, "nan": NAN}
