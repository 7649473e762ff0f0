"""Finds conditions that hold for no length of time, such as `t == 10`."""

from __future__ import annotations

import math
from collections.abc import Iterable

from sweep.model.array_values import arrays_read, in_order_of_use
from sweep.model.indexed import IndexedSystem
from sweep.model.parts import TIME
from sweep_kernels.symbolic import STEPWISE, ZERO, Expr, source_of, walk

_MAY_BE_LEVEL = STEPWISE | {"where", "min", "max"}


def instant_tests(formulas: Iterable[Expr], model: IndexedSystem) -> list[Expr]:
    """The tests for equality between a thing that always moves and another, in these and in what they read.

    A state may rest at 0, so a test for that is left out.
    """
    roots = list(formulas)
    moving = {TIME}
    states = {model.shape(state).source() for state in model.states if model.equations.get(state) is not ZERO}
    arrays = in_order_of_use(arrays_read(model, roots))
    found = []
    for target, root in (
        *((source_of(one.target), one.value) for one in arrays),
        *((None, one) for one in roots),
    ):
        for node in walk([root]):
            if node.op == "eq" and _is_instant(node, moving, states):
                found.append(node)
            is_carried = node.op not in _MAY_BE_LEVEL and any(arg in moving for arg in node.args)
            if node in states or (is_carried and not _has_table(node)):
                moving.add(node)
        if target is not None and root in moving:
            moving.add(target)
    return found


def _has_table(node: Expr) -> bool:
    """Whether it is a piece of a table of rates, which may be level."""
    return any(arg.op == "entry" for arg in node.args)


def _is_instant(test: Expr, moving: set[Expr], states: set[Expr]) -> bool:
    is_at_rest = ZERO in test.args and any(source_of(side) in states for side in test.args)
    return not is_at_rest and any(side in moving for side in test.args)


def empty_windows(formulas: Iterable[Expr], model: IndexedSystem) -> list[Expr]:
    """The conditions such as `60 < t < 30`, whose numbers leave no time between them."""
    roots = list(formulas)
    windows: dict[Expr, tuple[float, float]] = {}
    found = []
    for node in walk([*roots, *(definition.value for definition in arrays_read(model, roots))]):
        if node.op in ("lt", "le") and TIME in node.args and any(arg.op == "const" for arg in node.args):
            low, high = node.args
            windows[node] = (-math.inf, high.value) if low is TIME else (low.value, math.inf)
        elif node.op == "and" and (parts := [windows[arg] for arg in node.args if arg in windows]):
            start, end = windows[node] = max(part[0] for part in parts), min(part[1] for part in parts)
            if start >= end and all(first < last for first, last in parts):
                found.append(node)
    return found
