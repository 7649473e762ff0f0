"""Keeps count of which jumps have happened, in each lane."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from sweep_kernels.ode.events.time_switches import resolution
from sweep_kernels.ode.problem import Jump
from sweep_kernels.ode.state_space.base import Moment, MutableVector, StateSpace
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, where
from sweep_kernels.symbolic.functions import all_of, ceil, equal, larger, smaller


class Schedule:
    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._jumps = [_with_known_times(space, jump) for jump in space.problem.jumps]
        self._passed = space.build.carried("passed", [_before_start(jump) for jump in self._jumps])

    def is_sound(self) -> Expr:
        """False where a time is NaN or a period is not positive."""
        times = [time for jump in self._jumps for time in (jump.at, jump.until) if time is not None]
        periods = [jump.every for jump in self._jumps if jump.every is not None]
        return all_of([*(equal(time, time) for time in times), *(period > 0 for period in periods)])

    def next_time(self, latest: Expr) -> Expr:
        for number, jump in enumerate(self._jumps):
            latest = smaller(_due(jump, self._passed[number]), latest)
        return latest

    def apply_due(self, time: Expr, solutions: Sequence[MutableVector], *, late: bool) -> None:
        """Makes the jumps that are due happen, in their order, each seeing what the last one did."""
        space = self._space
        for number, jump in enumerate(self._jumps):
            if jump.late != late:
                continue
            with space.build.when(_due(jump, self._passed[number]) <= time + resolution(time)):
                changes = dict(jump.changes)
                changed = [changes.get(state, state) for state in space.problem.states]
                for states in solutions:
                    space.assign(states, space.at(changed, Moment(time, space.current(states))))
                self._passed[number] = self._passed[number] + 1


def _with_known_times(space: StateSpace, jump: Jump) -> Jump:
    """The jump with its times as single numbers, since they may be worked out from arrays."""
    known = space.constants([ZERO if time is None else time for time in (jump.at, jump.every, jump.until)])
    every, until = (None if time is None else known[i] for i, time in enumerate((jump.every, jump.until), 1))
    return dataclasses.replace(jump, at=known[0], every=every, until=until)


def _before_start(jump: Jump) -> Expr:
    if jump.every is None:
        return jump.at < 0
    return larger(ceil(-jump.at / jump.every - 1e-12), ZERO)


def _due(jump: Jump, passed: Expr) -> Expr:
    time = jump.at + where(passed > 0, passed * (INF if jump.every is None else jump.every), 0)
    return time if jump.until is None else where(time <= jump.until + resolution(time), time, INF)
