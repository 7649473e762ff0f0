"""Writes a kernel: straight-line expressions joined by variables, loops and branches.

Every value is a vector with one lane for each point. For example, Newton's square root::

    build = Builder("Square roots")
    x = symbol("x")  # any symbol that the builder did not make is an input
    root = build.variable("root", x)
    with build.repeat_while(lambda: abs(root.get() ** 2 - x) > 1e-12 * x, limit=50):
        root.set((root.get() + x / root.get()) / 2)
    build.output("root", [root.get()])
    build.finish()({"x": np.array([2.0, 9.0])}, 2)["root"]  # shape (1, 2)

Inside `when` and `repeat_while`, assignments reach only the lanes whose condition holds. So no lane
depends on its neighbours.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sweep_kernels.codegen import statements as kinds
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.codegen.scheduling import Scheduler
from sweep_kernels.codegen.statements import Assign, Load, Number, Program, Read, Routine, Storage, Store
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, Operand, apply, as_expr, symbol, where

LOCAL = "(local) "


class Builder:
    """Collects the statements of one kernel.

    `title`             heads the listing; like the stems of variables, it is never a user's text
    `registers`         vector registers in each value: two hide latency, one suits many live values
    `flush_subnormals`  treats subnormal numbers as 0 on x86, where they are very slow
    `fused`             allows fused multiply-adds; without them, arithmetic rounds exactly as NumPy's does
    `refills`           makes the kernel one round of a loop, after which some lanes take new points: see
                        `carried` and `release`
    `is_lone`           makes a kernel that refills take one point at a time, in all lanes: see `across`
    """

    def __init__(
        self,
        title: str,
        *,
        registers: int = 1,
        flush_subnormals: bool = False,
        fused: bool = True,
        refills: bool = False,
        is_lone: bool = False,
    ) -> None:
        self._options = title, registers, flush_subnormals, fused, refills, is_lone
        self._is_lone, self.is_across = is_lone, False
        self._serial = itertools.count(1)
        self.scheduler = Scheduler(self._serial, self._name_leaf)
        self._inputs: dict[str, int] = {}
        self._table_names: dict[Expr, str] = {}
        self._tables: dict[str, str | NDArray[Any]] = {}
        self._scratch: list[int] = []
        self._outputs: dict[str, int | None] = {}
        self._subroutines: list[Routine] = []
        self.prologue: list[kinds.Statement] = []
        # The lanes that the enclosing conditions leave running, and those that have just taken a point.
        self.active = local(self.scheduler, kinds.OCCUPIED) if refills else ONE
        self.fresh = local(self.scheduler, kinds.FRESH) if refills else ONE

    @property
    def spare_lanes(self) -> int:
        """The lanes among which a loop that begins here can share its turns."""
        return kinds.LONE_LANES if self._is_lone and not self.is_across else 0

    def variable(self, stem: str, initial: Operand, kind: Number = Number.REAL) -> Variable:
        return Variable(self.variables(stem, [initial], kind))

    def variables(self, stem: str, initial: Sequence[Operand], kind: Number = Number.REAL) -> Variables:
        """New variables, set to `initial` in every lane. `stem` begins their names in the listing."""
        variables = self._declared(stem, len(initial), kind)
        variables.set(initial, masked=False)
        return variables

    def carried(self, stem: str, initial: Sequence[Operand], kind: Number = Number.REAL) -> Variables:
        """Variables that last from round to round, and start afresh in a lane that takes a new point."""
        variables = self._declared(stem, len(initial), kind)
        outer, self.active = self.active, self.fresh
        variables.set(initial)
        self.active = outer
        return variables

    def release(self, finished: Expr) -> None:
        """Ends the round: the `finished` lanes take new points. The kernel ends when no lane has one."""
        self.scheduler.add(kinds.Release(*self.scheduler.atoms([finished])))

    def scratch(self, size: int) -> Array:
        """Memory that loops can index. It starts with arbitrary contents."""
        self._scratch.append(size)
        return Array(self, f"scratch{len(self._scratch) - 1}")

    def table(self, values: NDArray[Any]) -> Array:
        """Numbers that all lanes read and the listing leaves out. Integers can be rows and loop bounds."""
        name, dtype = f"table{len(self._tables)}", np.int64 if values.dtype.kind in "iu" else np.float64
        self._tables[name] = np.ascontiguousarray(values, dtype).reshape(-1)
        return Array(self, name)

    def output_array(self, name: str, rows: int | None = None) -> Array:
        """A result with every row to be assigned. Without `rows`, the kernel's caller gives their number."""
        self._outputs[name] = rows
        return Array(self, f"out{len(self._outputs) - 1}")

    def output(self, name: str, values: Sequence[Operand]) -> None:
        """A result whose rows hold these values."""
        self.output_array(name, len(values)).write(0, values)

    def keep(self, stem: str, values: Sequence[Operand]) -> list[Expr]:
        """The same values, computed at this point of the kernel and named `stem` in the listing."""
        expressions = [as_expr(value) for value in values]
        self.scheduler.atoms(expressions, stem)
        return expressions

    def comment(self, text: str) -> None:
        self.scheduler.add(kinds.Comment(text))

    @contextmanager
    def repeat(self, stop: Operand, start: Operand = 0, *, rolled: bool = False) -> Iterator[Expr]:
        """Counts up to the largest `stop` of any lane, and gives the counter.

        The compiler may not unroll a `rolled` loop, so its compile time does not follow its length.
        """
        scheduler = self.scheduler
        first, last = scheduler.atoms([as_expr(start), as_expr(stop)])
        name = scheduler.fresh("i")
        scheduler.open(is_loop=True)
        yield local(scheduler, name)
        scheduler.add(kinds.Loop(name, first, last, scheduler.close(), rolled))

    @contextmanager
    def across(self, count: int, vectors: int = 1) -> Iterator[Expr]:
        """A rolled loop whose turns may come in any order, and twice. Spare lanes each take another turn.

        The body may call no subroutine. It may assign only to rows that its counter selects, and to variables
        that it declares or that go through `of_each_lane`. It covers so many `vectors` of turns, each
        `spare_lanes` after the last.
        """
        lanes = self.spare_lanes
        if not 0 < lanes <= count:
            with self.repeat(count, rolled=True) as counter:
                yield counter
            return
        size = lanes * vectors
        with self.repeat(-(-count // size), rolled=True) as block:
            self.is_across, first = True, block * size
            yield (apply("clamp", first, count - size) if count % size else first) + self._lane()
            self.is_across = False

    def of_each_lane(self, value: Expr) -> list[Expr]:
        """What each spare lane has made of a value in a loop `across`; else just the value."""
        if not self.spare_lanes:
            return [value]
        rows = self.scratch(self.spare_lanes)
        rows.write(self._lane(), [value], masked=False)
        return rows.read(0, self.spare_lanes)

    def _lane(self) -> Expr:
        return local(self.scheduler, kinds.LANE)

    @contextmanager
    def repeat_while(self, condition: Callable[[], Expr], limit: Operand) -> Iterator[Expr]:
        """Repeats for each lane while its condition holds, at most `limit` times, and gives the counter."""
        with self.repeat(limit) as counter, self.only(condition()):
            self.break_unless(self.active)
            yield counter

    def break_unless(self, condition: Expr) -> None:
        """Leaves the innermost loop, in all lanes, if the condition holds in none."""
        self.scheduler.add(kinds.BreakUnless(*self.scheduler.atoms([condition])))

    @contextmanager
    def only(self, condition: Expr) -> Iterator[None]:
        """Limits assignments to some lanes, without a branch."""
        outer = self.active
        self.active = self.keep("active", [outer & condition])[0]
        yield
        self.active = outer

    @contextmanager
    def when(self, condition: Expr) -> Iterator[None]:
        """Limits assignments to some lanes, and skips the work when there are none."""
        with self.only(condition):
            (mask,) = self.scheduler.atoms([self.active])
            self.scheduler.open(is_loop=False)
            yield
            self.scheduler.add(kinds.IfAny(mask, self.scheduler.close()))

    @contextmanager
    def unmasked(self) -> Iterator[None]:
        """Lets assignments reach every lane, for working values that idle lanes do not need."""
        outer, self.active = self.active, ONE
        yield
        self.active = outer

    @contextmanager
    def subroutine(self, stem: str, numbers: Sequence[Number] = (), arrays: int = 0) -> Iterator[Subroutine]:
        """Code that is compiled once and called from many places. It runs in all lanes.

        It sees its parameters, the inputs, tables and scratch memory, but no value or variable of its caller.
        """
        outer = self.scheduler, self.active
        self.scheduler = inner = Scheduler(self._serial, self._name_leaf)
        self.active = ONE
        typed = tuple((inner.fresh("x"), kind) for kind in numbers)
        views = tuple(inner.fresh("rows") for _ in range(arrays))
        name = inner.fresh(stem)
        yield Subroutine(self, name, [local(inner, x) for x, _ in typed], [Array(self, x) for x in views])
        body = kinds.without_unused(inner.outermost, set())
        self._subroutines.append(Routine(name, typed, views, inner.variables, body))
        self.scheduler, self.active = outer

    def finish(self) -> Kernel:
        """The kernel, less whatever no output depends on. It is compiled when it is first called."""
        memories = {name: _storage_of(values) for name, values in self._tables.items()}
        memories |= {f"scratch{i}": Storage.SCRATCH for i in range(len(self._scratch))}
        memories |= {f"out{i}": Storage.OUTPUT for i in range(len(self._outputs))}
        is_rare = self.fresh is not ONE and self.prologue  # most rounds bring no new point
        prologue = [kinds.IfAny(kinds.FRESH, self.prologue)] if is_rare else self.prologue
        body = kinds.without_unused([*prologue, *self.scheduler.outermost], set())
        main = Routine("block", (), (), self.scheduler.variables, body)
        program = Program(*self._options, memories, len(self._inputs), tuple(self._subroutines), main)
        tables = tuple(self._tables.values())
        return Kernel(program, tuple(self._inputs), tables, tuple(self._scratch), self._outputs)

    def _declared(self, stem: str, count: int, kind: Number) -> Variables:
        name = self.scheduler.fresh(stem)
        names = [f"{name}_{i}" for i in range(count)]
        self.scheduler.variables |= dict.fromkeys(names, kind)
        return Variables(self, stem, names)

    def _name_leaf(self, leaf: Expr) -> str:
        """The name of a table or an input, which is added to the kernel when it is first read."""
        if leaf.op == "table":
            if leaf not in self._table_names:
                self._table_names[leaf] = name = f"table{len(self._tables)}"
                self._tables[name] = leaf.value if isinstance(leaf.value, str) else np.array(leaf.value)
            return self._table_names[leaf]
        if leaf.op != "symbol" or leaf.value.startswith(LOCAL):
            raise ValueError(f"{leaf.value} is used outside its block; carry it out in a variable")
        position = self._inputs.setdefault(leaf.value, len(self._inputs))
        self.scheduler.outermost.append(kinds.Input(f"p{position}", position))
        return f"p{position}"


@dataclass(frozen=True)
class Subroutine:
    """Calling this emits a call. `numbers` and `arrays` are the parameters, for use in the body."""

    build: Builder
    name: str
    numbers: list[Expr]
    arrays: list[Array]

    def __call__(self, numbers: Sequence[Operand] = (), arrays: Sequence[Array] = ()) -> None:
        assert not self.build.is_across, "a subroutine's memory has room for one lane"
        if self.build.active is ZERO:
            return
        scheduler = self.build.scheduler
        atoms = scheduler.atoms([as_expr(number) for number in numbers])
        views = [(array.memory, scheduler.atoms([array.offset])[0]) for array in arrays]
        scheduler.add(kinds.Call(self.name, tuple(atoms), tuple(views)))

    def call_at_start(self) -> None:
        """Has the kernel begin with a call, after any that it begins with already."""
        self.build.prologue.append(kinds.Call(self.name, (), ()))


def _storage_of(table: str | NDArray[Any]) -> Storage:
    return Storage.TABLE if isinstance(table, str) or table.dtype.kind == "f" else Storage.WHOLE_TABLE


def local(scheduler: Scheduler, name: str) -> Expr:
    """A symbol for a named value, which is valid until the present block closes."""
    node = symbol(LOCAL + name)
    scheduler.declare(node, name)
    return node


class Variables:
    """Values that change as a loop runs. They stay in registers."""

    def __init__(self, build: Builder, stem: str, names: list[str]) -> None:
        self._build = build
        self._stem = stem
        self._names = names

    def get(self) -> list[Expr]:
        """The present values. The expressions keep their meaning after a later `set`."""
        return list(map(self._read, self._names))

    def set(self, values: Sequence[Operand], *, masked: bool = True) -> None:
        """Assigns in the active lanes, or unless `masked`, in all."""
        self._assign(self._names, values, masked)

    def __getitem__(self, position: Operand) -> Expr:
        return self._read(self._names[_whole(position)])

    def __setitem__(self, position: Operand, value: Operand) -> None:
        self._assign([self._names[_whole(position)]], [value], True)

    def _read(self, variable: str) -> Expr:
        scheduler = self._build.scheduler
        name = scheduler.fresh(self._stem)
        scheduler.add(Read(name, variable))
        return local(scheduler, name)

    def _assign(self, variables: list[str], values: Sequence[Operand], masked: bool) -> None:
        scheduler, active = self._build.scheduler, self._build.active if masked else ONE
        if active is ZERO:
            return
        if active is not ONE:
            values = [where(active, new, self._read(old)) for new, old in zip(values, variables, strict=True)]
        for variable, atom in zip(variables, scheduler.atoms(list(map(as_expr, values))), strict=True):
            scheduler.add(Assign(variable, atom))


class Variable:
    """One value that changes as a loop runs."""

    def __init__(self, one: Variables) -> None:
        self._one = one

    def get(self) -> Expr:
        return self._one.get()[0]

    def set(self, value: Operand, *, masked: bool = True) -> None:
        self._one.set([value], masked=masked)


@dataclass(frozen=True, eq=False)
class Array:
    """Rows in memory, each with one number for each lane.

    A row number that is made of loop counters and whole numbers is fast, and must lie within the array. Any
    other is looked up lane by lane, and is clamped to the array.
    """

    build: Builder
    memory: str
    offset: Expr = ZERO

    def from_row(self, row: Operand) -> Array:
        """The same memory, with its rows counted from `row`."""
        return Array(self.build, self.memory, self.offset + row)

    def read(self, first: Operand, count: int) -> list[Expr]:
        return [self[as_expr(first) + row] for row in range(count)]

    def write(self, first: Operand, values: Sequence[Operand], *, masked: bool = True) -> None:
        scheduler, active = self.build.scheduler, self.build.active if masked else ONE
        for row, value in enumerate(values if active is not ZERO else ()):
            operands = [self.offset + (as_expr(first) + row), as_expr(value), active]
            scheduler.add(Store(self.memory, *scheduler.atoms(operands)))

    def __getitem__(self, row: Operand) -> Expr:
        scheduler = self.build.scheduler
        name = scheduler.fresh("a")
        scheduler.add(Load(name, self.memory, *scheduler.atoms([self.offset + row])))
        return local(scheduler, name)

    def __setitem__(self, row: Operand, value: Operand) -> None:
        self.write(row, [value])


def _whole(position: Operand) -> int:
    return int(position.value if isinstance(position, Expr) else position)
