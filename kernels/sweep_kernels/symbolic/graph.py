"""Passes over expression graphs: substitution, evaluation and dependence."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sweep_kernels.symbolic.expr import Expr, Operand, apply, as_expr, walk
from sweep_kernels.symbolic.operations import NUMPY

Operations: TypeAlias = Mapping[str, Callable[..., Any]]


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
    """The value of each root, given the value of each symbol under its name.

    `operations` has a function for each operation, and `number` converts a constant. Others than the defaults
    evaluate the graph in another algebra.
    """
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


# The rough cost of each dear operation, in multiplications. Methods are chosen by these, not by timings.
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


class Interpreter:
    """The operations of `roots` in a flat list, to be run many times. Other `operations` give other algebras.

    `inputs` are the nodes whose values each call gives: by default every symbol and named table.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        inputs: Sequence[Expr] | None = None,
        operations: Operations = NUMPY,
        number: Callable[[float], Any] = np.float64,
    ) -> None:
        nodes = walk(roots, set(inputs) if inputs else ())
        named = [node for node in nodes if isinstance(node.value, str)]
        if inputs is not None and named:
            raise ValueError(f"no value for {', '.join(node.value for node in named)}")
        self.inputs = named if inputs is None else inputs
        constants = [node for node in nodes if not node.args and not isinstance(node.value, str)]
        slots = {id(node): slot for slot, node in enumerate([*self.inputs, *constants])}
        self._rest = [number(node.value) if node.op == "const" else node.value for node in constants]
        self._steps: list[tuple[Callable[..., Any], list[int], int]] = []
        last_use = {id(arg): node for node in nodes for arg in node.args} | dict.fromkeys(map(id, roots))
        spent: list[int] = []  # their slots are used again, which frees large arrays early
        for node in nodes:
            if node.args:
                operands = [slots[id(arg)] for arg in node.args]
                spent += {slots[id(arg)] for arg in node.args if last_use[id(arg)] is node}
                if not spent:
                    spent.append(len(self.inputs) + len(self._rest))
                    self._rest.append(None)
                slots[id(node)] = result = spent.pop()
                self._steps.append((operations[node.op], operands, result))
        self._roots = [slots[id(root)] for root in roots]

    def __call__(self, inputs: Iterable[Any]) -> list[Any]:
        """The value of each root, given that of each input in order."""
        values = [*inputs, *self._rest]
        with np.errstate(all="ignore"):
            for operation, operands, result in self._steps:
                if len(operands) == 2:
                    values[result] = operation(values[operands[0]], values[operands[1]])
                else:
                    values[result] = operation(*[values[slot] for slot in operands])
        return [values[slot] for slot in self._roots]

    def by_name(self, values: Mapping[str, Any]) -> list[Any]:
        """The value of each root, given that of each input under its name."""
        return self([values[node.value] for node in self.inputs])
