"""The storage of a gradient's kernel: vectors of any size, and the tape that the backward run reads."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sweep_kernels.array_types import Floats
from sweep_kernels.arrays.loops import LoopedFunction
from sweep_kernels.arrays.planning import LoopPlan, plan_of
from sweep_kernels.codegen.builder import Array, Builder, Number
from sweep_kernels.codegen.formula import select
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space import space_of
from sweep_kernels.simulation.state_space.base import (
    MutableVector,
    Position,
    Positions,
    Vector,
    as_sequence,
)
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, Operand, symbol, walk, where
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import size_of

CAPACITY = symbol("(capacity of the tape)")  # in rows
# Among a kernel's scratch sizes, these stand for the tape and for one more array, which each call sizes.
_TAPE_SIZE, OPEN_SIZE = -1, -2
_FIRST_STEPS, _GROWTH = 128, 8  # the steps that a tape has room for at first, and its growth when it is full
_LARGEST_TAPE = 2**24  # rows, of 32 to 128 bytes each

Layout: TypeAlias = tuple[Expr, ...]  # the symbols and arrays that lie in a vector, in order
Room: TypeAlias = Array | None  # for working values, which in registers need none


class Vectors:
    """Begins a kernel. Like its `space`, but for any layout, this hides registers and memory alike."""

    def __init__(self, title: str, problem: Problem, *, refills: bool = False) -> None:
        # A step back holds so many values that a second register for each would only spill.
        build = Builder(title, flush_subnormals=True, refills=refills)
        space = space_of(build, problem)
        self.space, self.build = space, space.build
        self.each, self.numbered, self.reduce = space.each, space.numbered, space.reduce
        self._problem = space.problem
        self._functions: dict[LoopPlan, LoopedFunction] = {}

    def blank(self, size: int) -> MutableVector:
        """Room for working values."""
        return self.build.scratch(size) if self._problem.in_memory else [ZERO] * size  # type: ignore[return-value]

    def rooms(self, count: int, size: int, spare: int = 0) -> list[Room]:
        """Room for vectors side by side, to be used again and again so that it stays in the cache.

        A vector may run on into the rooms after it, and past the last one by `spare` rows.
        """
        if not self._problem.in_memory:
            return [None] * count
        rows = self.build.scratch(count * size + spare)
        return [rows.from_row(number * size) for number in range(count)]

    def made(
        self, size: int, entry: Callable[[Position], Expr], only: Positions | None = None, into: Room = None
    ) -> MutableVector:
        """Working values, in every lane. They may be changed, but not in a later branch or loop."""
        vector = self.blank(size) if into is None else into
        with self.build.unmasked():
            for i in self.each(size if only is None else only):
                vector[i] = entry(i)
        return vector

    def variable(
        self, stem: str, size: int, entry: Callable[[Position], Expr] = lambda i: ZERO
    ) -> MutableVector:
        """A vector that branches and loops may assign to."""
        if self._problem.in_memory:
            return self.made(size, entry)
        return self.build.variables(stem, [entry(i) for i in range(size)])

    def values(
        self,
        expressions: Sequence[Expr],
        numbers: Mapping[Expr, Expr],
        vectors: Mapping[Layout, Vector],
        *,
        regroups: bool = False,
        into: Room = None,
    ) -> MutableVector:
        """The elements of the expressions as working values, given some symbols and the vectors by layout."""
        read = set(walk(expressions))
        numbers = {x: value for x, value in numbers.items() if x in read}
        vectors = {layout: vector for layout, vector in vectors.items() if not read.isdisjoint(layout)}
        if not self._problem.in_memory:
            known = {x: vectors[layout][i] for layout in vectors for i, x in enumerate(layout) if x in read}
            return substitute(expressions, {**numbers, **known})  # type: ignore[return-value]
        results = self.build.scratch(size_of(expressions)) if into is None else into
        if expressions:
            plan = plan_of(tuple(expressions), tuple(numbers), tuple(vectors), self._problem.data, regroups)
            if plan not in self._functions:
                self._functions[plan] = LoopedFunction(self.build, plan)
            rows = [vector for vector in vectors.values() if isinstance(vector, Array)]
            self._functions[plan](list(numbers.values()), rows, results)
        return results

    def places(self, layout: Layout, parts: Sequence[Expr]) -> Iterator[tuple[Position, Position]]:
        """Each element of some of a layout's parts: its place among those parts, and in the whole."""
        starts = dict(
            zip(layout, itertools.accumulate((size_of([x]) for x in layout), initial=0), strict=False)
        )
        first = 0
        for part in parts:
            for k, position in self.numbered(range(starts[part], starts[part] + size_of([part]))):
                yield first + k, position
            first += size_of([part])


class Tape:
    """A stack, whose top is the same row in every lane. The backward run pops in the reverse order.

    `slack` is the most rows that can be pushed after the last test for room.
    """

    def __init__(self, vectors: Vectors) -> None:
        self._vectors, self._build = vectors, vectors.build
        self._rows = self._build.scratch(_TAPE_SIZE)
        self._top = self._build.variable("top", 0, Number.SHARED)
        self.slack = 0

    def has_room(self) -> Expr:
        return self._top.get() < CAPACITY

    def push(self, values: Sequence[Operand]) -> None:
        self._claimed(len(values)).write(0, values, masked=False)

    def pop(self, count: int) -> list[Expr]:
        return self._released(count).read(0, count)

    def push_vector(self, vector: Vector, positions: Positions) -> None:
        rows = self._claimed(len(as_sequence(positions)))
        with self._build.unmasked():
            for k, position in self._vectors.numbered(positions):
                rows[k] = vector[position]

    def pop_vector(self, size: int, positions: Positions | None = None) -> MutableVector:
        """Working values that hold, at these positions, what was pushed."""
        positions = size if positions is None else positions
        rows, vector = self._released(len(as_sequence(positions))), self._vectors.blank(size)
        with self._build.unmasked():
            for k, position in self._vectors.numbered(positions):
                vector[position] = rows[k]
        return vector

    @contextlib.contextmanager
    def loop(self, condition: Callable[[], Expr]) -> Iterator[None]:
        """Repeats for each lane while its condition holds and there is room. `unwound` retraces it."""
        build = self._build
        turns = build.variable("turns", 0, Number.SHARED)
        with build.repeat_while(lambda: condition() & self.has_room(), INF):
            yield
            self.push([build.active])
            turns.set(turns.get() + 1, masked=False)
        self.push([turns.get()])

    @contextlib.contextmanager
    def unwound(self) -> Iterator[None]:
        """The turns of a `loop` from the last to the first, each in the lanes that took it."""
        with self._build.repeat(self.pop(1)[0]), self._build.only(self.pop(1)[0]):
            yield

    @contextlib.contextmanager
    def branch(self, condition: Expr) -> Iterator[None]:
        """A branch for the lanes in which the condition holds. `retraced` takes it again."""
        with self._build.when(condition):
            yield
        self.push([where(self._build.active, condition, 0)])

    def retraced(self) -> contextlib.AbstractContextManager[None]:
        return self._build.when(self.pop(1)[0])

    def _claimed(self, count: int) -> Array:
        top = self._top.get()
        self._top.set(top + count, masked=False)
        self.slack += count
        return self._rows.from_row(top)

    def _released(self, count: int) -> Array:
        self._top.set(self._top.get() - count, masked=False)
        return self._rows.from_row(self._top.get())


class TapedKernel:
    """A kernel with a tape. Its output `full` marks the points whose tape ran out."""

    def __init__(self, kernel: Kernel, tape: Tape) -> None:
        self.kernel, self._slack, self._steps = kernel, tape.slack, _FIRST_STEPS

    def __call__(
        self,
        inputs: Mapping[str, Any],
        count: int,
        tables: Mapping[str, Any],
        fineness: int = 1,
        rows: Mapping[str, int] | None = None,
        open_size: int = 0,
    ) -> dict[str, Floats]:
        """The outputs. Points that fill the tape are run again with a longer one, and at last alone.

        Args:
            inputs: A number, or an array over the points, for each input.
            count: The number of points.
            tables: The named tables, and any more numbers that all points share.
            fineness: How many times the usual steps are expected.
            rows: The sizes of the outputs that were left open.
            open_size: The rows of the scratch array that has `OPEN_SIZE`.
        """

        def run(inputs: Mapping[str, Any], count: int, capacity: int) -> dict[str, Floats]:
            sizes = {_TAPE_SIZE: capacity + self._slack, OPEN_SIZE: open_size}
            kernel = dataclasses.replace(
                self.kernel, scratch=tuple(sizes.get(n, n) for n in self.kernel.scratch)
            )
            found = kernel({**inputs, **tables, CAPACITY.value: capacity}, count, rows)
            full, longer = np.flatnonzero(found["full"][0]), min(capacity * _GROWTH, _LARGEST_TAPE)
            if full.size == count:  # later calls are likely to need it too
                self._steps = max(
                    self._steps, min(longer // (fineness * self._slack), _GROWTH**2 * _FIRST_STEPS)
                )
            for points in [full] if longer > capacity else full[:, None] if count > 1 else ():
                for name, values in (
                    run(select(inputs, points), points.size, longer) if points.size else {}
                ).items():
                    found[name][:, points] = values
            return found

        return run(inputs, count, min(self._steps * fineness * self._slack, _LARGEST_TAPE))
