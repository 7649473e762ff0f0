"""Passes over expression graphs: substitution, evaluation and dependence."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from sweep_kernels.symbolic.expr import Expr, Operand, apply, as_expr, walk
from sweep_kernels.symbolic.interpreter import Interpreter, Operations
from sweep_kernels.symbolic.operations import NUMPY


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Operand]) -> list[Expr]:
    """The roots with nodes replaced, all at once: the replacements are not searched in turn."""
    roots = list(roots)
    done: dict[Expr, Expr] = {}

    def result(node: Expr) -> Expr:
        return done[node] if node in done else as_expr(replacements[node])

    for node in walk(roots, replacements):
        args = tuple(map(result, node.args))
        done[node] = node if args == node.args else apply(node.op, *args)
    return list(map(result, roots))


def evaluate(
    roots: Iterable[Expr],
    values: Mapping[str, Any],
    operations: Operations = NUMPY,
    number: Callable[[float], Any] = np.float64,
) -> list[Any]:
    """Values of the expressions, given each symbol's by name. Other `operations` give other algebras."""
    return Interpreter(list(roots), None, operations, number).by_name(values)


def symbols_in(roots: Iterable[Expr]) -> list[Expr]:
    return [node for node in walk(roots) if node.op == "symbol"]


def dependants(roots: Iterable[Expr], sources: Iterable[Expr]) -> set[Expr]:
    """The `sources`, and every node under `roots` that depends on one."""
    found = set(sources)
    for node in walk(roots, found):
        if any(arg in found for arg in node.args):
            found.add(node)
    return found


_WEIGHTS = {"div": 4, "sqrt": 6, "mod": 8, "pow": 50, "neg": 0} | dict.fromkeys(
    ("exp", "log", "log10", "sin", "cos", "tan", "tanh", "atan"), 20
)


def operation_count(roots: Iterable[Expr], varying: Iterable[Expr] | None = None) -> int:
    """Work in units of one multiplication; with `varying`, only of what depends on those."""
    roots = list(roots)
    counted = walk(roots) if varying is None else dependants(roots, varying)
    return sum(_weight(node) for node in counted if node.args)


def _weight(node: Expr) -> int:
    return 3 if node.op == "pow" and node.args[1].op == "const" else _WEIGHTS.get(node.op, 1)
