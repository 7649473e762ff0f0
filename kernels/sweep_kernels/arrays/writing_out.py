"""Writes indexed graphs out as scalar graphs, one element at a time."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable, Mapping

from sweep_kernels.arrays.system import Definition
from sweep_kernels.symbolic.expr import ZERO, Expr, apply, const
from sweep_kernels.symbolic.indexing import (
    free_indices,
    length_of,
    shape_of,
    source_of,
    split_subscript,
    subscripts_of,
)

Binding = Mapping[Expr, int]  # the value of each index
_Steps = Generator[tuple[Expr, Binding], Expr, Expr]  # asks for its operands, and returns its own value
_Key = tuple[Expr, frozenset[tuple[Expr, int]]]


class ElementWriter:
    """Writes out sums and the arrays in `definitions`. `scalar_of` stands in for any other element."""

    def __init__(
        self, scalar_of: Callable[[Expr, tuple[int, ...]], Expr], definitions: Iterable[Definition] = ()
    ) -> None:
        self._scalar_of = scalar_of
        self._definitions = {source_of(definition.target): definition for definition in definitions}
        self._free: dict[Expr, frozenset[Expr]] = {}
        self._done: dict[_Key, Expr] = {}

    def write(self, root: Expr, binding: Binding | None = None) -> Expr:
        """The scalar graph of `root` at these values of its free indices."""
        # A stack of generators in place of recursion, since graphs may be thousands of nodes deep.
        stack = [(self._key(root, binding or {}), self._steps(root, binding or {}))]
        value = None
        while stack:
            key, steps = stack[-1]
            try:
                operand, at = next(steps) if value is None else steps.send(value)
            except StopIteration as finished:
                value = self._done[key] = finished.value
                stack.pop()
            else:
                if (value := self._done.get(wanted := self._key(operand, at))) is None:
                    stack.append((wanted, self._steps(operand, at)))
        assert value is not None
        return value

    def _key(self, node: Expr, binding: Binding) -> _Key:
        if node not in self._free:
            self._free |= free_indices([node])
        return node, frozenset((axis, binding[axis]) for axis in self._free[node])

    def _steps(self, node: Expr, binding: Binding) -> _Steps:
        if node.op == "element":
            return (yield from self._element(node, binding))
        if node.op == "sum":
            summed, indices = ZERO, node.args[1:]
            for positions in itertools.product(*(range(length_of(axis)) for axis in indices)):
                summed += yield node.args[0], {**binding, **dict(zip(indices, positions, strict=True))}
            return summed
        if not node.args:
            return const(binding[node]) if node.op == "index" else node
        operands = [(yield node.args[0], binding)]
        if node.op == "where" and operands[0].op == "const":  # the other branch may be undefined
            return (yield node.args[2 if operands[0] is ZERO else 1], binding)
        for arg in node.args[1:]:
            operands.append((yield arg, binding))
        return apply(node.op, *operands)

    def _element(self, node: Expr, binding: Binding) -> _Steps:
        source = node.args[0]
        parts = map(split_subscript, node.args[1:])
        positions = tuple(offset + (0 if axis is None else binding[axis]) for axis, offset in parts)
        if not all(0 <= at < length for at, length in zip(positions, shape_of(source), strict=True)):
            return ZERO
        if definition := self._definitions.get(source):
            return (
                yield definition.value, dict(zip(subscripts_of(definition.target), positions, strict=True))
            )
        return self._scalar_of(source, positions)
