"""Bounds on a smooth expression while one of its symbols runs over an interval."""

from __future__ import annotations

import functools
import math
from typing import TypeAlias

from sweep_kernels.symbolic.expr import INF, ONE, Expr, apply, walk, where
from sweep_kernels.symbolic.functions import cos, floor, larger, smaller
from sweep_kernels.symbolic.graph import dependants

Interval: TypeAlias = tuple[Expr, Expr]

_RISING = ("exp", "log", "log10", "sqrt", "tanh", "atan")


def enclose(root: Expr, variable: Expr, over: Interval) -> Interval:
    varying = dependants([root], [variable])
    bounds = {variable: over}
    for node in walk([root], bounds):
        bounds[node] = (
            _enclose(node.op, *map(bounds.__getitem__, node.args)) if node in varying else (node, node)
        )
    return bounds[root]


def _enclose(op: str, a: Interval, *rest: Interval) -> Interval:
    if op in _RISING:
        return apply(op, a[0]), apply(op, a[1])
    if op in ("element", "sum", "tabulate"):
        return apply(op, a[0], *(b[0] for b in rest)), apply(op, a[1], *(b[0] for b in rest))
    match op, rest:
        case "add", [b]:
            return a[0] + b[0], a[1] + b[1]
        case "sub", [b]:
            return a[0] - b[1], a[1] - b[0]
        case "neg", _:
            return -a[1], -a[0]
        case "mul", [b]:
            return _hull(*(x * y for x in a for y in b))
        case "div", [b]:
            return _unless(_holds_zero(b), _hull(*(x / y for x in a for y in b)))
        case "pow", [b]:
            through_zero = where(_holds_zero(a), 0, a[0])
            return _hull(*(x**y for x in (*a, through_zero) for y in b))
        case "cos", _:
            return _cosine(a)
        case "sin", _:
            return _cosine((a[0] - math.pi / 2, a[1] - math.pi / 2))
        case "tan", _:
            return _unless(_passes(a, math.pi / 2, math.pi), (apply(op, a[0]), apply(op, a[1])))
        case "where", [yes, no]:
            return where(a[0], yes[0], no[0]), where(a[0], yes[1], no[1])
    return _unless(ONE, a)


def _hull(*values: Expr) -> Interval:
    return functools.reduce(smaller, values), functools.reduce(larger, values)


def _holds_zero(a: Interval) -> Expr:
    return (a[0] <= 0) & (a[1] >= 0)


def _unless(unbounded: Expr, a: Interval) -> Interval:
    return where(unbounded, -INF, a[0]), where(unbounded, INF, a[1])


def _passes(a: Interval, phase: float, period: float) -> Expr:
    return floor((a[0] - phase) / period) < floor((a[1] - phase) / period)


def _cosine(a: Interval) -> Interval:
    low, high = _hull(cos(a[0]), cos(a[1]))
    return where(_passes(a, math.pi, math.tau), -1, low), where(_passes(a, 0, math.tau), 1, high)
