"""What an observer is, and the quantities that it looks at."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import Moment, MutableVector, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import Expr
from sweep_kernels.symbolic.indexing import size_of


class Slot(NamedTuple):
    """One of the quantities that are kept."""

    row: Position  # among those that are kept
    position: Position  # among the states and then the observed values
    part: int  # 0 for a state and 1 for an observed value
    within: Position  # its position in that part

    def of(self, parts: Sequence[Vector]) -> Expr:
        return parts[self.part][self.within]


@dataclass(frozen=True)
class Kept:
    """The quantities that are stored and judged."""

    space: StateSpace
    positions: Sequence[int]  # rising, among the states and then the observed values

    def __len__(self) -> int:
        return len(self.positions)

    def __iter__(self) -> Iterator[Slot]:
        yield from self.states()
        yield from self.observed()

    def states(self) -> Iterator[Slot]:
        for row, i in self.space.numbered([i for i in self.positions if i < self.space.size]):
            yield Slot(row, i, 0, i)

    def observed(self) -> Iterator[Slot]:
        size = self.space.size
        observed = [i - size for i in self.positions if i >= size]
        for row, i in self.space.numbered(observed):
            yield Slot(row + (len(self) - len(observed)), i + size, 1, i)

    def observed_expressions(self, problem: Problem) -> list[Expr]:
        """The observed expressions of which some element is kept."""
        ends = itertools.accumulate((size_of([one]) for one in problem.observed), initial=problem.size)
        spans = zip(problem.observed, itertools.pairwise(ends), strict=True)
        return [one for one, span in spans if not set(range(*span)).isdisjoint(self.positions)]

    def parts(self, problem: Problem, moment: Moment) -> tuple[Vector, Vector]:
        """The states and the observed values at a moment, for `Slot.of` to pick from."""
        return moment.states, self.space.at(problem.observed, moment)


class Judged(NamedTuple):
    """A number that an observer has found, and that counts towards the error."""

    value: Expr
    floor_position: Position  # the quantity whose floor it shares
    largest_factor: float  # the most that its Richardson factor can be


class Observer(Protocol):
    """Follows one solution through a run, and notes something about it, such as its peaks.

    Each method emits code, and is called while the kernel is being written. The `problem` that a method is
    given has its switches in time frozen for the present segment.
    """

    def __init__(self, kept: Kept, *, is_stored: bool) -> None:
        """`kept` lists the quantities to follow. `is_stored` is false for the solution that only checks."""

    def visit(self, problem: Problem, moment: Moment) -> None:
        """Takes in the states at a `moment` that no step led to: the start, or after a jump or switch."""

    def follow(self, problem: Problem, step: Interpolant) -> None:
        """Takes in one accepted `step`, which may be read anywhere between its ends."""

    def compare(self, other: Observer) -> Iterator[tuple[Judged, Expr]]:
        """Each of its results, paired with the same result of `other`. Their gap counts towards the error.

        `other` is an observer of the same class, which followed the coarse solution.
        """

    def carried(self) -> Iterator[tuple[int, MutableVector]]:
        """Each vector that it keeps, after its length, for a run that hands over to another."""

    def write(self, is_whole: Expr) -> None:
        """Writes the kernel's outputs. They must be NaN in the lanes where `is_whole` is false."""
