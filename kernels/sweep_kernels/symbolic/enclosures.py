"""Interval arithmetic: bounds on expressions while some of their nodes run over intervals.

Each operation is replaced by its range over its operands' intervals, which is the natural interval extension
(Moore, Kearfott and Cloud, Introduction to Interval Analysis). The bounds are expressions, so a kernel can
compute them. They are wide where a node occurs twice, and they are not rounded outwards.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, apply, walk, where
from sweep_kernels.symbolic.functions import cos, differ, equal, floor, larger, smaller
from sweep_kernels.symbolic.operations import CONDITIONS

Interval: TypeAlias = tuple[Expr, Expr]

STRUCTURAL = ("element", "sum", "tabulate")  # linear in the first operand; the others are subscripts
_RISING = ("exp", "tanh", "atan", "floor")
_RISING_FROM_ZERO = ("log", "log10", "sqrt")


def enclosures(roots: Sequence[Expr], given: Mapping[Expr, Interval]) -> dict[Expr, Interval]:
    """An interval for every node, from the roots down to the nodes whose intervals are `given`.

    A node that does not move has one expression as both of its ends.
    """
    bounds = dict(given)
    for node in walk(roots, given):
        operands = [bounds[arg] for arg in node.args]
        if all(low is high for low, high in operands):
            value = apply(node.op, *(low for low, _ in operands)) if operands else node
            bounds[node] = value, value
        elif node.op == "mul" and node.args[0] is node.args[1]:
            bounds[node] = _power(operands[0], (ONE + 1, ONE + 1))
        else:
            bounds[node] = _enclose(node.op, *operands)
    return bounds


def width(a: Interval) -> Expr:
    return ZERO if a[0] is a[1] else a[1] - a[0]


def magnitude(a: Interval) -> Expr:
    """The largest absolute value."""
    return abs(a[0]) if a[0] is a[1] else larger(-a[0], a[1])


def clearance(a: Interval) -> Expr:
    """The distance from zero, or a negative number if the interval holds zero."""
    return larger(a[0], -a[1])


def _enclose(op: str, a: Interval, *rest: Interval) -> Interval:
    if op in STRUCTURAL:
        low, high = (apply(op, end, *(subscript for subscript, _ in rest)) for end in a)
        return low, high
    if op in _RISING:
        return apply(op, a[0]), apply(op, a[1])
    if op in _RISING_FROM_ZERO:
        return apply(op, larger(a[0], 0)), apply(op, larger(a[1], 0))
    if op in CONDITIONS or op == "where":
        return _conditional(op, a, *rest)
    b = rest[0] if rest else a
    match op:
        case "add" | "min" | "max":
            return apply(op, a[0], b[0]), apply(op, a[1], b[1])
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "neg":
            return -a[1], -a[0]
        case "abs":
            return larger(clearance(a), 0), magnitude(a)
        case "mul":
            return _hull(*(x * y for x in a for y in b))
        case "div":
            return _unless(_holds_zero(b), _hull(*(x / y for x in a for y in b)))
        case "pow":
            return _power(a, b)
        case "cos" | "sin":
            return _cosine(a if op == "cos" else (a[0] - math.pi / 2, a[1] - math.pi / 2))
        case "tan":
            return _unless(_passes(a, math.pi / 2, math.pi), (apply(op, a[0]), apply(op, a[1])))
        case "mod":
            wraps = differ(*_hull(*(floor(x / y) for x in a for y in b)))
            within = _hull(*(apply(op, x, y) for x in a for y in b))
            return _either(wraps, _hull(ZERO, *b), within)
        case "rank":
            return apply(op, a[0], b[0]), apply(op, a[0], b[1])
        case "entry":
            return _unless(b[1] - b[0] > 1, _hull(*(apply(op, a[0], row) for row in b)))
    return -INF, INF


def _conditional(op: str, a: Interval, *rest: Interval) -> Interval:
    """The bounds of a condition tell whether it surely holds, and whether it may."""
    if op in ("lt", "le"):
        return apply(op, a[1], rest[0][0]), apply(op, a[0], rest[0][1])
    if op in ("eq", "ne"):
        b = rest[0]
        surely, maybe = equal(a[0], b[1]) & equal(a[1], b[0]), (a[0] <= b[1]) & (b[0] <= a[1])
        return (surely, maybe) if op == "eq" else (~maybe, ~surely)
    surely, maybe = _truth(a)
    if op == "not":
        return ~maybe, ~surely
    if op == "where":
        yes, no = rest
        both = smaller(yes[0], no[0]), larger(yes[1], no[1])
        return _either(surely, yes, no if surely is maybe else _either(maybe, both, no))
    others = _truth(rest[0])
    return apply(op, surely, others[0]), apply(op, maybe, others[1])


def _truth(a: Interval) -> Interval:
    if a[0] is a[1] or (a[0].op in CONDITIONS and a[1].op in CONDITIONS):
        return a
    return clearance(a) > 0, magnitude(a) > 0


def _power(a: Interval, b: Interval) -> Interval:
    if b[0] is b[1] and b[0].op == "const" and b[0].value > 0 and b[0].value % 2 == 0:
        return larger(clearance(a), 0) ** b[0], magnitude(a) ** b[0]
    whole = equal(floor(b[0]), b[0]) if b[0] is b[1] else ZERO
    low, high = (where(whole, x, larger(x, 0)) for x in a)
    nearest_zero = where(_holds_zero(a), 0, low)
    return _hull(*(x**y for x in (low, high, nearest_zero) for y in b))


def _hull(*values: Expr) -> Interval:
    distinct = list(dict.fromkeys(values))
    return functools.reduce(smaller, distinct), functools.reduce(larger, distinct)


def _holds_zero(a: Interval) -> Expr:
    return (a[0] <= 0) & (a[1] >= 0)


def _either(condition: Expr, yes: Interval, no: Interval) -> Interval:
    return where(condition, yes[0], no[0]), where(condition, yes[1], no[1])


def _unless(unbounded: Expr, a: Interval) -> Interval:
    return _either(unbounded, (-INF, INF), a)


def _passes(a: Interval, phase: float, period: float) -> Expr:
    """Whether the interval holds `phase` plus a whole number of periods."""
    return floor((a[0] - phase) / period) < floor((a[1] - phase) / period)


def _cosine(a: Interval) -> Interval:
    low, high = _hull(cos(a[0]), cos(a[1]))
    return where(_passes(a, math.pi, math.tau), -1, low), where(_passes(a, 0, math.tau), 1, high)
