"""What an observer is, and the quantities that it looks at."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import Moment, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import Expr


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

    def parts(self, problem: Problem, moment: Moment) -> tuple[Vector, Vector]:
        return moment.states, self.space.at(problem.observed, moment)


class Judged(NamedTuple):
    """A number that an observer has found, and that counts towards the error."""

    value: Expr
    floor_position: Position  # the quantity whose floor it shares
    largest_factor: float  # the most that its Richardson factor can be


class Observer(Protocol):
    """It follows one solution. The `problem` that it is shown has its switches frozen."""

    def __init__(self, kept: Kept, *, is_stored: bool) -> None:
        """A solution that only checks another is not stored."""

    def visit(self, problem: Problem, moment: Moment) -> None:
        """Takes in values that no step led to: at the start, and after a jump or a switch."""

    def follow(self, problem: Problem, step: Interpolant) -> None:
        """Takes in one step."""

    def compare(self, other: Observer) -> Iterator[tuple[Judged, Expr]]:
        """Each of its results, with the same result of an observer of its own class."""

    def write(self, is_whole: Expr) -> None:
        """Writes the kernel's outputs, with NaN unless the run came through whole."""
