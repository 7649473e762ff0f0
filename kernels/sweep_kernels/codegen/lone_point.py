"""The instructions of a kernel for a lone point, whose lanes lie across the rows of its arrays.

All lanes hold the same point, and memory has one number in a row. In a loop from `Builder.across`, each lane
takes another row. That is outer-loop vectorisation: loops within it run in step, and need no change.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir

from sweep_kernels.codegen.instructions import INDEX, INT32, Instructions, Memory, Value, as_index, is_index
from sweep_kernels.codegen.statements import Number


class Rows(NamedTuple):
    """A whole number for each lane, kept apart as they will become addresses."""

    each: tuple[Value, ...]
    step: int | None  # from one lane to the next, where that is known


class LoneInstructions(Instructions):
    def __init__(self, builder: ir.IRBuilder, lanes: int, fused: bool = False) -> None:
        super().__init__(builder, lanes, fused)
        self.lane_numbers = Rows(tuple(map(INDEX, range(lanes))), 1)
        self.operations = {
            op: functools.partial(self._operate, op, emit) for op, emit in self.operations.items()
        }

    def scratch(self, start: Value, rows: Value) -> Memory:
        return Memory(start, rows, INDEX(1), is_table=True)

    def load(self, memory: Memory, row: Value) -> Value:
        if not isinstance(row, Rows):
            return super().load(memory, row)
        holds_rows = memory.start.type.pointee == INDEX
        if row.step == 1 and not holds_rows:
            return self.builder.load(self._row(memory, row.each[0]), align=8)
        found = tuple(self.builder.load(self.address(memory, one)) for one in row.each)
        return Rows(found, None) if holds_rows else self._joined(found)

    def store(self, memory: Memory, row: Value, value: Value, mask: Value) -> None:
        if not (is_index(row) or isinstance(row, Rows)):
            super().store(memory, row, value, mask)
            return
        build, value = self.builder, self.vector(value)
        if not (isinstance(mask, int) and mask):
            value = build.select(self.mask(mask), value, self.load(memory, row))
        if isinstance(row, Rows) and row.step == 1:
            super().store(memory, row.each[0], value, 1)
            return
        for lane, one in enumerate(row.each if isinstance(row, Rows) else [row]):
            build.store(build.extract_element(value, INT32(lane)), self.address(memory, one))

    def vector(self, value: Value) -> Value:
        return super().vector(self._as_vector(value))

    def as_kind(self, kind: Number, value: Value) -> Value:
        return super().as_kind(kind, self._as_vector(value))

    def _operate(self, op: str, emit: Callable[..., Value], *operands: Value) -> Value:
        rows = [one for one in operands if isinstance(one, Rows)]
        if not rows:
            return emit(*operands)
        if op not in ("add", "sub", "mul", "clamp") or not all(
            is_index(one) or isinstance(one, Rows) for one in operands
        ):
            return emit(*map(self._as_vector, operands))
        each = (one.each if isinstance(one, Rows) else [as_index(one)] * self.lanes for one in operands)
        return Rows(tuple(map(emit, *each)), _step_of(op, *operands))

    def _as_vector(self, value: Value) -> Value:
        return self._joined(value.each) if isinstance(value, Rows) else value

    def _joined(self, scalars: tuple[Value, ...]) -> Value:
        joined = ir.VectorType(scalars[0].type, self.lanes)(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            joined = self.builder.insert_element(joined, scalar, INT32(lane))
        return joined


def _step_of(op: str, a: Value, b: Value) -> int | None:
    """The step of a sum of rows, or of their product with a constant."""
    first, second = (one.step if isinstance(one, Rows) else 0 for one in (a, b))
    if first is None or second is None or op == "clamp":
        return None
    if op == "mul":
        return first * b if isinstance(b, int) else second * a if isinstance(a, int) else None
    return first + second if op == "add" else first - second
