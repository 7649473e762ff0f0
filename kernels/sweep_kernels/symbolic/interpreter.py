"""The one interpreter of expression graphs, for work that would not repay a kernel's compilation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sweep_kernels.symbolic.expr import Expr, walk
from sweep_kernels.symbolic.operations import NUMPY

Operations: TypeAlias = Mapping[str, Callable[..., Any]]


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
