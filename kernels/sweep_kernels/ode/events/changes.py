"""The new values that a jump or a trigger gives to some states."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sweep_kernels.ode.problem import TOLERANCE
from sweep_kernels.ode.state_space.base import Moment, MutableVector, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr
from sweep_kernels.symbolic.indexing import size_of

Changes = Sequence[tuple[Expr, Expr]]  # states, with their new values


def new_values(space: StateSpace, changes: Changes, moment: Moment) -> Vector:
    return space.at([value for _, value in changes], moment)


def make_changes(space: StateSpace, states: MutableVector, changes: Changes, values: Vector) -> None:
    """Gives the states that `changes` names these values, which lie in the same order."""
    for k, position in _places(space, changes):
        states[position] = values[k]


def could_change(space: StateSpace, moment: Moment) -> Expr:
    """False if no condition that turned at this moment would make a difference."""
    problem = space.problem
    if problem.latches or any(one.once or one.delay is not None for one in problem.triggers):
        return ONE
    differs = space.build.variable("differs", ZERO)
    for trigger in problem.triggers:
        values = new_values(space, trigger.changes, moment)
        for k, position in _places(space, trigger.changes):
            old = moment.states[position]
            differs.set(differs.get() | ~(abs(values[k] - old) <= TOLERANCE * abs(old)))
    return differs.get()


def _places(space: StateSpace, changes: Changes) -> Iterator[tuple[Position, Position]]:
    """The place of each changed element among the new values, and among the states."""
    first = 0
    for state, _ in changes:
        for k, position in space.numbered(space.problem.positions_of(state)):
            yield first + k, position
        first += size_of([state])
