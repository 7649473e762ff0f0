"""Where a kernel keeps values: variables in registers, and arrays in memory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from sweep_kernels.codegen.scheduling import Scheduler
from sweep_kernels.codegen.statements import Assign, Load, Read, Store
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, as_expr, symbol, where

LOCAL = "(local) "


class InsertionPoint(Protocol):
    """The place in a kernel at which statements are being added."""

    @property
    def active(self) -> Expr: ...

    @property
    def scheduler(self) -> Scheduler: ...


def local(scheduler: Scheduler, name: str) -> Expr:
    """A symbol for a named value, which is valid until the present block closes."""
    node = symbol(LOCAL + name)
    scheduler.declare(node, name)
    return node


class Variables:
    """Values that change as a loop runs. They stay in registers."""

    def __init__(self, cursor: InsertionPoint, stem: str, names: list[str]) -> None:
        self._cursor = cursor
        self._stem = stem
        self._names = names

    def get(self) -> list[Expr]:
        return list(map(self._read, self._names))

    def set(self, values: Sequence[Operand], *, masked: bool = True) -> None:
        self._assign(self._names, values, masked)

    def __getitem__(self, position: Operand) -> Expr:
        return self._read(self._names[_whole(position)])

    def __setitem__(self, position: Operand, value: Operand) -> None:
        self._assign([self._names[_whole(position)]], [value], True)

    def _read(self, variable: str) -> Expr:
        scheduler = self._cursor.scheduler
        name = scheduler.fresh(self._stem)
        scheduler.add(Read(name, variable))
        return local(scheduler, name)

    def _assign(self, variables: list[str], values: Sequence[Operand], masked: bool) -> None:
        scheduler, active = self._cursor.scheduler, self._cursor.active if masked else ONE
        if active is ZERO:
            return
        if active is not ONE:
            values = [where(active, new, self._read(old)) for new, old in zip(values, variables, strict=True)]
        for variable, atom in zip(variables, scheduler.atoms(list(map(as_expr, values))), strict=True):
            scheduler.add(Assign(variable, atom))


class Variable:
    def __init__(self, one: Variables) -> None:
        self._one = one

    def get(self) -> Expr:
        return self._one.get()[0]

    def set(self, value: Operand, *, masked: bool = True) -> None:
        self._one.set([value], masked=masked)


@dataclass(frozen=True, eq=False)
class Array:
    """Rows in memory. A row number made of loop counters and whole numbers is fast, and must lie within
    the array; any other is looked up lane by lane, and is held within it."""

    cursor: InsertionPoint
    memory: str
    offset: Expr = ZERO

    def from_row(self, row: Operand) -> Array:
        """The same memory, with its rows counted from `row`."""
        return Array(self.cursor, self.memory, self.offset + row)

    def read(self, first: Operand, count: int) -> list[Expr]:
        return [self[as_expr(first) + row] for row in range(count)]

    def write(self, first: Operand, values: Sequence[Operand], *, masked: bool = True) -> None:
        scheduler, active = self.cursor.scheduler, self.cursor.active if masked else ONE
        for row, value in enumerate(values if active is not ZERO else ()):
            operands = [self.offset + (as_expr(first) + row), as_expr(value), active]
            scheduler.add(Store(self.memory, *scheduler.atoms(operands)))

    def __getitem__(self, row: Operand) -> Expr:
        scheduler = self.cursor.scheduler
        name = scheduler.fresh("a")
        scheduler.add(Load(name, self.memory, *scheduler.atoms([self.offset + row])))
        return local(scheduler, name)

    def __setitem__(self, row: Operand, value: Operand) -> None:
        self.write(row, [value])


def _whole(position: Operand) -> int:
    return int(position.value if isinstance(position, Expr) else position)
