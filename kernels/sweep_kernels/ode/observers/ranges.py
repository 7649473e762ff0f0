"""The range of every quantity over the run, which gives its floor and shows a state below zero."""

from __future__ import annotations

from sweep_kernels.ode.observers.base import Kept
from sweep_kernels.simulation.problem import FLOORS, Problem
from sweep_kernels.simulation.state_space.base import Moment, Position, StateSpace, Vector, filled
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry, larger, smaller
from sweep_kernels.symbolic.indexing import size_of

# The default floor, as a fraction of a quantity's largest magnitude. Below its floor, a value is judged by
# its absolute error. A lower floor would ask for digits in values too small to matter.
FLOOR_FRACTION = 1e-6


class Ranges:
    """The lowest and highest value so far of each state and observed expression."""

    def __init__(self, space: StateSpace) -> None:
        self._space, problem = space, space.problem
        self._everything = Kept(space, range(size_of(problem.quantities)))
        self.lowest = space.stored(len(self._everything), filled(ZERO))  # or 0, if that is lower
        self._highest = space.stored(len(self._everything), filled(-INF))
        self._unsigned = [i for i in problem.moving_positions if i not in problem.signed]
        self._signed = Kept(space, sorted(set(self._everything.positions).difference(self._unsigned)))

    def note(self, problem: Problem, moment: Moment) -> None:
        """Notes the highest values, and the lowest of those that `note_dips` does not watch."""
        parts = self._everything.parts(problem, moment)
        for slot in self._everything:
            self._highest[slot.position] = larger(slot.of(parts), self._highest[slot.position])
        for slot in self._signed:
            self.lowest[slot.position] = smaller(slot.of(parts), self.lowest[slot.position])

    def note_observed(self, problem: Problem, moment: Moment) -> None:
        values = self._space.at(problem.observed, moment)
        for slot in self._everything.observed():
            self.note_one(slot.position, values[slot.within])

    def note_one(self, position: Position, value: Expr) -> None:
        self._highest[position] = larger(value, self._highest[position])
        self.lowest[position] = smaller(value, self.lowest[position])

    def note_dips(self, states: Vector) -> None:
        """Notes any value below zero, however seldom the whole range is noted."""
        space = self._space
        with space.build.when(space.reduce(smaller, INF, self._unsigned, states.__getitem__) < 0):
            for i in space.each(space.size):
                self.lowest[i] = smaller(states[i], self.lowest[i])

    def magnitude(self, position: Position) -> Expr:
        return larger(self._highest[position], -self.lowest[position])

    def floor(self, position: Position) -> Expr:
        """The size that is added to a value before its error is divided by it: the user's, or the default."""
        given = entry(FLOORS, position)
        return where(given >= 0, given, FLOOR_FRACTION * self.magnitude(position))
