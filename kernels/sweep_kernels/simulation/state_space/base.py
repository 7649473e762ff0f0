"""What every part of an integrator knows of the state, so that each is written once for both kinds.

    for i in space.each(space.size):  # unrolled in registers, and a loop in memory
        gap[i] = abs(fine[i] - coarse[i])

The body of such a loop must run to its end, and nothing that it computes is known after it.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.symbolic.calculus import directional, without_overflow
from sweep_kernels.symbolic.expr import Expr, Operand, symbol, walk
from sweep_kernels.symbolic.indexing import array, name_of, shape_of, size_of

Position: TypeAlias = Any  # an int, or an expression of a loop's counter
Positions: TypeAlias = int | Sequence[int]  # a count from 0, or rising positions

_TIME_RATE = symbol("(rate of time)")


class Vector(Protocol):
    """Expressions by position: a list, rows of memory, or entries that are `Computed`."""

    def __getitem__(self, position: Position, /) -> Expr: ...


class Lookup(Protocol):
    """Fixed whole numbers by position, each of which can be a position in turn."""

    def __getitem__(self, position: Position, /) -> Position: ...


class MutableVector(Vector, Protocol):
    def __setitem__(self, position: Position, value: Operand, /) -> None: ...


@dataclass(frozen=True)
class Computed:
    """A vector whose entries are worked out when they are read."""

    entry: Callable[[Position], Expr]

    def __getitem__(self, position: Position) -> Expr:
        return self.entry(position)


class Moment(NamedTuple):
    """A time, with the states at that time."""

    time: Expr
    states: Vector


class StateSpace(abc.ABC):
    """Writes a kernel's loops over the state, and its evaluations of the model's expressions.

    A list of expressions, some of which may be arrays, stands for the vector of all their elements. A vector
    that a method returns is overwritten when the kernel next passes that call, as in the next step.
    """

    def __init__(self, build: Builder, problem: Problem) -> None:
        self.build = build
        self.problem = problem
        self.size = problem.size
        # The symbols that `evaluate` fills from vectors: the states, their rates, and a step's end states.
        self.layouts = (problem.states, *(renamed(problem.states, role) for role in ("rate", "end")))

    @abc.abstractmethod
    def numbered(self, positions: Positions) -> Iterator[tuple[Position, Position]]:
        """Loops over the positions as `enumerate` does: each comes after its number in the list."""

    @abc.abstractmethod
    def reduce(
        self,
        combine: Callable[[Expr, Expr], Expr],
        empty: Expr,
        positions: Positions,
        term: Callable[[Position], Expr],
    ) -> Expr:
        """Each position's `term`, combined in any grouping. `empty` is the result of no terms.

        A term may only read. Unless they are added, terms may also count twice, and in any order.
        """

    @abc.abstractmethod
    def lookup(self, numbers: Sequence[int]) -> Lookup:
        """The numbers, in a form that a loop's position can index."""

    @abc.abstractmethod
    def carried(self, stem: str, size: int, initial: Vector) -> MutableVector:
        """A vector that a point keeps for its whole run. `stem` names it in the kernel's listing."""

    @abc.abstractmethod
    def current(self, vector: MutableVector) -> Vector:
        """What a carried vector holds. Use it before the vector is next assigned to."""

    @abc.abstractmethod
    def snapshot(self, vector: Vector) -> Vector:
        """A vector of the state's size as it is now, whatever is assigned later."""

    @abc.abstractmethod
    def at(self, expressions: Sequence[Expr], moment: Moment) -> Vector:
        """The values of expressions of the time and the states, at that moment."""

    @abc.abstractmethod
    def constants(self, expressions: Sequence[Expr]) -> Vector:
        """The values of expressions that hold neither the time nor a state."""

    @abc.abstractmethod
    def evaluate(
        self, expressions: Sequence[Expr], numbers: Mapping[Expr, Expr], vectors: Sequence[Vector]
    ) -> Vector:
        """The values of the expressions.

        `numbers` gives values to single symbols, such as the time. The first of `vectors` gives values to the
        first of `layouts`, and so on; layouts that the expressions do not read may be left off the end.
        """

    def together(self, vectors: Sequence[Vector]) -> Sequence[Vector]:
        """Vectors of the state's size, worked out once and side by side, since they read the same values."""
        return vectors

    def slopes(self, expressions: Sequence[Expr], moment: Moment, direction: Moment) -> Vector:
        """How fast the expressions change as the time and states change at the rates in `direction`."""
        time, (states, rates, _) = self.problem.time, self.layouts
        slopes = directional(
            without_overflow(expressions), {time: _TIME_RATE, **dict(zip(states, rates, strict=True))}
        )
        numbers = {time: moment.time, _TIME_RATE: direction.time}
        return self.evaluate(slopes, numbers, [moment.states, direction.states])

    def each(self, positions: Positions) -> Iterator[Position]:
        """Loops over the positions."""
        for _, position in self.numbered(positions):
            yield position

    def across(self, positions: Positions) -> Iterator[Position]:
        """The same, for a body that `Builder.across` allows: a lone point then takes several at once."""
        return self.each(positions)

    def assign(self, target: MutableVector, values: Vector) -> None:
        """Gives a carried state new values, in the lanes that are active."""
        if values is not target:
            for i in self.each(self.size):
                target[i] = values[i]

    def stored(self, size: int, initial: Vector) -> MutableVector:
        """A carried vector in memory, for what is seldom needed and would crowd the registers."""
        rows = self.build.scratch(size)
        with self.build.when(self.build.fresh):
            for i in self.each(size):
                rows[i] = initial[i]
        return rows


def renamed(states: Sequence[Expr], role: str) -> tuple[Expr, ...]:
    """A new symbol or array of the same shape for each state, named for its role, as "(rate of S)"."""
    names = (f"({role} of {name_of(state)})" for state in states)
    return tuple(
        array(name, shape_of(x)) if x.op == "array" else symbol(name)
        for name, x in zip(names, states, strict=True)
    )


def positions_read(states: Sequence[Expr], expressions: Sequence[Expr]) -> list[int]:
    """The positions of every element of those `states` that the expressions read."""
    read = set(walk(expressions))
    is_read = (state in read for state in states for _ in range(size_of([state])))
    return [position for position, does in enumerate(is_read) if does]


def filled(value: Expr) -> Vector:
    """A vector with that value at every position."""
    return Computed(lambda position: value)


def as_sequence(positions: Positions) -> Sequence[int]:
    return range(positions) if isinstance(positions, int) else positions
