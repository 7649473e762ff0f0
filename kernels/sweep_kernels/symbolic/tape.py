"""Expressions evaluated many times at one point each, where a kernel would not repay its compilation."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.symbolic.calculus import without_overflow
from sweep_kernels.symbolic.expr import Expr, walk
from sweep_kernels.symbolic.operations import NUMPY

# On NumPy scalars an operator gives what its ufunc gives, ten times sooner.
_OPERATIONS: dict[str, Callable[..., Any]] = NUMPY | {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
}


class Tape:
    """The operations of `roots` in a flat list. Call it with one NumPy scalar for each of `symbols`."""

    def __init__(self, roots: Sequence[Expr], symbols: Sequence[Expr]) -> None:
        roots = without_overflow(roots)
        nodes = walk(roots, set(symbols))
        leaves = [node for node in nodes if not node.args]
        inner = [node for node in nodes if node.args]
        if unbound := [node.value for node in leaves if isinstance(node.value, str)]:
            raise ValueError(f"no value for {', '.join(unbound)}")
        slot = {node: position for position, node in enumerate([*leaves, *symbols, *inner])}
        self._constants = [np.float64(node.value) if node.op == "const" else node.value for node in leaves]
        self._steps = [(_OPERATIONS[node.op], [slot[arg] for arg in node.args]) for node in inner]
        self._roots = [slot[root] for root in roots]

    def __call__(self, *arguments: Iterable[Any]) -> NDArray[Any]:
        values = self._constants + [value for group in arguments for value in group]
        push = values.append
        with np.errstate(all="ignore"):
            for operation, slots in self._steps:
                if len(slots) == 2:
                    push(operation(values[slots[0]], values[slots[1]]))
                else:
                    push(operation(*[values[position] for position in slots]))
        return np.array([values[position] for position in self._roots])
