"""A large state in memory: vectors are rows, and each list of expressions is compiled once, with loops."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager

import numpy as np

from sweep_kernels.arrays.loops import LoopedFunction, Update
from sweep_kernels.arrays.planning import LoopPlan, plan_of
from sweep_kernels.codegen.builder import LOCAL, Array, Builder
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import (
    Lookup,
    Moment,
    MutableVector,
    Position,
    Positions,
    StateSpace,
    Vector,
    as_sequence,
    filled,
    positions_read,
)
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, symbol
from sweep_kernels.symbolic.graph import substitute, symbols_in
from sweep_kernels.symbolic.indexing import size_of

# Up to this many runs of neighbouring positions get a loop each. More share one loop that reads its positions
# from a table, which is less code but slower.
_MOST_RUNS = 3


class MemorySpace(StateSpace):
    def __init__(self, build: Builder, problem: Problem) -> None:
        super().__init__(build, problem)
        self._functions: dict[LoopPlan, LoopedFunction] = {}
        self._rates: set[tuple[Expr, ...]] = set()  # lists that `euler` has compiled, which `at` reuses
        self.zeros = build.scratch(self.size)
        with build.unmasked():
            for i in self.each(self.size):
                self.zeros[i] = ZERO

    def numbered(self, positions: Positions) -> Iterator[tuple[Position, Position]]:
        return self._numbered(positions, functools.partial(self.build.repeat, rolled=True))

    def across(self, positions: Positions) -> Iterator[Position]:
        for _, position in self._numbered(positions, self.build.across):
            yield position

    def _numbered(
        self, positions: Positions, loop: Callable[[int], AbstractContextManager[Expr]]
    ) -> Iterator[tuple[Position, Position]]:
        listed = np.asarray(as_sequence(positions), dtype=np.int64)
        runs = np.split(listed, np.flatnonzero(np.diff(listed) != 1) + 1) if listed.size else []
        if len(runs) > _MOST_RUNS:
            table = self.build.table(listed)
            with loop(listed.size) as number:
                yield number, table[number]
            return
        for run in runs:
            with loop(run.size) as number:
                yield number + int(np.searchsorted(listed, run[0])), number + int(run[0])

    def reduce(
        self,
        combine: Callable[[Expr, Expr], Expr],
        empty: Expr,
        positions: Positions,
        term: Callable[[Position], Expr],
    ) -> Expr:
        found = self.build.variable("found", empty)
        is_sum = combine is Expr.__add__  # the only one in which a term must not count twice
        for position in (self.each if is_sum else self.across)(positions):
            found.set(combine(term(position), found.get()), masked=False)
        return found.get() if is_sum else functools.reduce(combine, self.build.of_each_lane(found.get()))

    def lookup(self, numbers: Sequence[int]) -> Lookup:
        return self.build.table(np.array(numbers, np.int64))

    def carried(self, stem: str, size: int, initial: Vector) -> MutableVector:
        return self.stored(size, initial)

    def current(self, vector: MutableVector) -> Vector:
        return vector

    def in_rows(self, vector: Vector) -> Array:
        """A vector of the state's size as rows of memory."""
        return vector if isinstance(vector, Array) else self.snapshot(vector)

    def snapshot(self, vector: Vector) -> Array:
        return self.together([vector])[0]

    def together(self, vectors: Sequence[Vector], positions: Positions | None = None) -> list[Array]:
        copies = [self.build.scratch(self.size) for _ in vectors]
        with self.build.unmasked():
            for i in self.across(self.size if positions is None else positions):
                for rows, value in zip(copies, [vector[i] for vector in vectors], strict=True):
                    rows[i] = value
        return copies

    def at(self, expressions: Sequence[Expr], moment: Moment) -> Vector:
        if tuple(expressions) not in self._rates:
            return self.evaluate(expressions, {self.problem.time: moment.time}, [moment.states])
        results = self.build.scratch(self.size)
        self.euler(expressions, moment, Update(ONE, self.zeros), results)
        return results

    def constants(self, expressions: Sequence[Expr]) -> Vector:
        return self.at(expressions, Moment(ZERO, self.zeros))

    def evaluate(
        self, expressions: Sequence[Expr], numbers: Mapping[Expr, Expr], vectors: Sequence[Vector]
    ) -> Vector:
        if not expressions:
            return filled(ZERO)
        results = self.build.scratch(size_of(expressions))
        plan, values = self._planned(expressions, list(numbers), len(vectors), regroups=False)
        # A vector may be dear to work out, as within a Taylor step, so only what is read of it is stored.
        rows = [
            vector
            if isinstance(vector, Array)
            else self.together([vector], positions_read(layout, expressions))[0]
            for layout, vector in zip(self.layouts, vectors, strict=False)
        ]
        self._function(plan)([*numbers.values(), *values], rows, results)
        return results

    def euler(
        self, rates: Sequence[Expr], moment: Moment, update: Update, into: Array, *, backwards: bool = False
    ) -> None:
        """Writes `update.base + update.factor * rates` at the moment `into` rows, in every lane.

        Those rows must not be the moment's own. `backwards` is as for a `LoopedFunction`.
        """
        self._rates.add(tuple(rates))
        plan, values = self.plan_and_arguments(rates)
        vectors = [self.in_rows(moment.states)]
        self._function(plan)([moment.time, *values], vectors, into, update, backwards=backwards)

    def plan_and_arguments(self, rates: Sequence[Expr]) -> tuple[LoopPlan, list[Expr]]:
        """How this kernel computes the rates, and the values of the plan's arguments after the time."""
        return self._planned(rates, [self.problem.time], 1, regroups=True)

    def _function(self, plan: LoopPlan) -> LoopedFunction:
        if plan not in self._functions:
            self._functions[plan] = LoopedFunction(self.build, plan)
        return self._functions[plan]

    def _planned(
        self, expressions: Sequence[Expr], numbers: list[Expr], vectors: int, *, regroups: bool
    ) -> tuple[LoopPlan, list[Expr]]:
        """The plan, and the values of this kernel in the expressions, which become its last arguments."""
        closed, values = with_arguments(expressions)
        plan = plan_of(closed, (*numbers, *values), self.layouts[:vectors], self.problem.data, regroups)
        return plan, list(values.values())


def with_arguments(expressions: Sequence[Expr]) -> tuple[tuple[Expr, ...], dict[Expr, Expr]]:
    """The expressions with arguments in place of a kernel's own values, and each argument's value."""
    found = (node for node in symbols_in(expressions) if node.value.startswith(LOCAL))
    values = {symbol(f"(argument {number})"): node for number, node in enumerate(found)}
    arguments = {node: argument for argument, node in values.items()}
    return tuple(substitute(expressions, arguments) if values else expressions), values


def rates_plan(problem: Problem) -> LoopPlan:
    """How a problem's rates are computed as written, outside any kernel and with no switch frozen."""
    return plan_of(problem.rates, (problem.time,), (problem.states,), problem.data, True)


def rates_work(problem: Problem) -> int:
    """The operations in one evaluation of the rates."""
    return rates_plan(problem).work
