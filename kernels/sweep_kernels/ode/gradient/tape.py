"""The storage of a gradient's kernel: vectors of any size, and the tape that the backward run reads."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeAlias

from sweep_kernels.arrays.loops import LoopedFunction
from sweep_kernels.arrays.planning import LoopPlan, plan_of
from sweep_kernels.codegen.builder import Array, Number
from sweep_kernels.simulation.state_space.base import (
    MutableVector,
    Position,
    Positions,
    StateSpace,
    Vector,
    as_sequence,
)
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, Operand, as_expr, symbol, walk, where
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import size_of

CAPACITY = symbol("(capacity of the tape)")  # in rows
OPEN_SIZE = -1  # stands for the tape among a kernel's scratch sizes, until its caller chooses one

Layout: TypeAlias = tuple[Expr, ...]  # the symbols and arrays that lie in a vector, in order


class Vectors:
    """Like a `StateSpace`, it hides whether values lie in registers or in memory, but for any layout."""

    def __init__(self, space: StateSpace) -> None:
        self.build, self.each, self.numbered, self.reduce = (
            space.build,
            space.each,
            space.numbered,
            space.reduce,
        )
        self._problem = space.problem
        self._functions: dict[LoopPlan, LoopedFunction] = {}

    def made(
        self, size: int, entry: Callable[[Position], Expr], only: Positions | None = None
    ) -> MutableVector:
        """Working values, in every lane. They may be changed, but not in a later branch or loop."""
        vector: MutableVector = self.build.scratch(size) if self._problem.in_memory else [ZERO] * size  # type: ignore[assignment]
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
    ) -> MutableVector:
        """The elements of the expressions as working values, given some symbols and the vectors by layout."""
        read = set(walk(expressions))
        numbers = {x: value for x, value in numbers.items() if x in read}
        vectors = {layout: vector for layout, vector in vectors.items() if not read.isdisjoint(layout)}
        if not self._problem.in_memory:
            known = {x: vectors[layout][i] for layout in vectors for i, x in enumerate(layout) if x in read}
            return substitute(expressions, {**numbers, **known})  # type: ignore[return-value]
        results = self.build.scratch(size_of(expressions))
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
        self._rows = self._build.scratch(OPEN_SIZE)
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
        rows, vector = self._released(len(as_sequence(positions))), self._vectors.made(size, as_expr, ())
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
