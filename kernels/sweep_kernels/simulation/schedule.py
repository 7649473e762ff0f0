"""The schedule of events: when the next one is due, and the changes that it makes to the states.

Jumps happen at times that are known in advance, and each lane counts how many of each have passed. Events
with a condition are left to a `TriggerState`.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.simulation.problem import ROW, STRATUM, TOLERANCE, Jump, Problem
from sweep_kernels.simulation.state_space.base import (
    Computed,
    Moment,
    MutableVector,
    Position,
    StateSpace,
    Vector,
)
from sweep_kernels.simulation.time_switches import Segment, resolution
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import all_of, ceil, entry, equal, larger, rank, smaller
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import shape_of, size_of

Changes = Sequence[tuple[Expr, Expr]]  # states, with their new values


class TriggerState(Protocol):
    """What a schedule needs of the events that conditions set off. Each kind of simulation has its own."""

    @property
    def is_stuck(self) -> Expr:
        """True in the lanes that cannot go on, as when a trigger fires without end."""

    def next_time(self, latest: Expr) -> Expr:
        """The time at which the next delayed change is due, or `latest` if that is sooner."""

    def compare_solutions(self, time: Expr, solutions: Sequence[MutableVector]) -> None:
        """Flags the lanes in which these solutions may disagree on what has happened by `time`."""

    def settle(self, time: Expr, *, late: bool) -> None:
        """Fires the triggers that have turned true, and makes the changes that are due at `time`.

        Changes that follow a recorded value are made only if `late`.
        """


class Schedule:
    """What happens to the solutions between segments: jumps at their times, and the changes of triggers.

    Unless it `stops_to_read`, a jump that only keeps a record ends no segment, and the caller must `read` it.
    """

    def __init__(
        self,
        space: StateSpace,
        solutions: Sequence[MutableVector],
        triggers: TriggerState | None,
        *,
        stops_to_read: bool = True,
    ) -> None:
        self._stops_to_read = stops_to_read
        self._space, self._solutions, problem = space, solutions, space.problem
        self._jumps = problem.jumps
        self._timers = [_Timer(space, jump) for jump in problem.jumps]
        self.triggers = triggers

    def is_sound(self) -> Expr:
        """False where a time is NaN or a period is not positive, or the triggers cannot go on."""
        is_stuck = self.triggers.is_stuck if self.triggers else ZERO
        return all_of([*(timer.is_sound() for timer in self._timers), ~is_stuck])

    def next_time(self, latest: Expr) -> Expr:
        """The time of the next jump or delayed change, or `latest` if that is sooner."""
        for timer in self._timers:
            if self._stops_to_read or not timer.jump.is_reading:
                latest = smaller(timer.earliest(), latest)
        return self.triggers.next_time(latest) if self.triggers else latest

    def next_reading(self) -> Expr:
        """The time of the next jump that only keeps a record, or infinity."""
        times = (timer.earliest() for timer in self._timers if timer.jump.is_reading)
        return functools.reduce(lambda earliest, time: smaller(time, earliest), times, INF)

    def read(self, time: Expr, solutions: Sequence[MutableVector], *, late: bool) -> None:
        """Makes the jumps that only keep a record, in these vectors, which hold the states at `time`."""
        self._apply_due(time, solutions, late=late, is_reading=True)

    def next_segment(
        self, start: Moment, observed: Sequence[Expr], target: Expr, work: Variable, *, landmarks: bool
    ) -> tuple[Problem, Expr]:
        """The problem with its switches in time frozen as they are after `start`, and when that ends.

        It ends at the next switch or event, or at `target`; times too close to tell apart count as one.
        `observed` is the problem's observed expressions if they are followed between recorded times, or
        else empty. The search for a switch adds to `work`. `landmarks` is as for `Segment`.
        """
        problem, (time, states) = self._space.problem, start
        roots, size = (*problem.rates, *observed, *problem.conditions), len(problem.states)
        segment = Segment(problem, roots, time, states, landmarks=landmarks)
        followed = segment.expressions[size : size + len(observed)]
        stop = larger(segment.end(self._space, self.next_time(target), work), time + resolution(time))
        frozen = problem.replace(segment.expressions[:size], followed or problem.observed)
        return frozen, where(stop + resolution(stop) < target, stop, target)

    def before_recording(self, time: Expr) -> None:
        """Makes the changes that a value recorded at this time shows."""
        if self.triggers:
            self.triggers.compare_solutions(time, self._solutions)
        self._apply_due(time, self._solutions, late=False, is_reading=False)
        if self.triggers:
            self.triggers.settle(time, late=False)
            self.triggers.compare_solutions(time, self._solutions)
        self.read(time, self._solutions, late=False)

    def after_recording(self, time: Expr) -> None:
        """Makes the changes at this time that a recorded value does not yet show."""
        self.read(time, self._solutions, late=True)
        self._apply_due(time, self._solutions, late=True, is_reading=False)
        has_late_jumps = any(jump.late and not jump.is_reading for jump in self._jumps)
        if self.triggers and (has_late_jumps or any(one.late for one in self._space.problem.triggers)):
            self.triggers.settle(time, late=True)

    def _apply_due(
        self, time: Expr, solutions: Sequence[MutableVector], *, late: bool, is_reading: bool
    ) -> None:
        """Makes the jumps of one kind that are due happen, in their order, each seeing what the last did."""
        space = self._space
        for jump, timer in zip(self._jumps, self._timers, strict=True):
            if (jump.late, jump.is_reading) != (late, is_reading):
                continue
            for k in timer.strata():
                passed = timer.passed[k]
                with space.build.when(timer.due(k) <= time + resolution(time)):
                    values = substitute((value for _, value in jump.changes), {ROW: passed, STRATUM: k})
                    for states in solutions:
                        changed = space.at(values, Moment(time, space.current(states)))
                        make_changes(space, states, jump.changes, changed)
                    timer.passed[k] = passed + 1


class _Timer:
    """When a jump is next due. `passed` counts how often it has happened, in each of its strata."""

    def __init__(self, space: StateSpace, jump: Jump) -> None:
        self._space, self.jump, self._count = space, jump, size_of([jump.at])
        times = (jump.at, jump.every, jump.until)
        self._times = space.constants([jump.at if time is None else time for time in times])
        skipped = Computed(lambda k: passed_before_start(self._of(k), space.problem.start))
        self.passed: MutableVector = (
            space.carried("passed", self._count, skipped)
            if self._count > 1
            else space.build.carried("passed", [skipped[0]])
        )

    def strata(self) -> Iterator[Position]:
        return self._space.each(self._count) if self._count > 1 else iter([0])

    def due(self, k: Position) -> Expr:
        return due_time(self._of(k), self.passed[k])

    def earliest(self) -> Expr:
        return self._combined(smaller, INF, self.due)

    def is_sound(self) -> Expr:
        def has_times(k: Position) -> Expr:
            jump = self._of(k)
            known = all_of(equal(time, time) for time in (jump.at, jump.until) if time is not None)
            return known if jump.every is None else known & (jump.every > 0)

        return self._combined(Expr.__and__, ONE, has_times)

    def _combined(
        self, combine: Callable[[Expr, Expr], Expr], empty: Expr, term: Callable[[Position], Expr]
    ) -> Expr:
        return self._space.reduce(combine, empty, self._count, term) if self._count > 1 else term(0)

    def _of(self, k: Position) -> Jump:
        """The jump of one stratum, with its times as single numbers."""
        given = enumerate((self.jump.every, self.jump.until), 1)
        every, until = (None if time is None else self._times[i * self._count + k] for i, time in given)
        return dataclasses.replace(self.jump, at=self._times[k], every=every, until=until)


def passed_before_start(jump: Jump, start: Expr = ZERO) -> Expr:
    """How many times the jump falls before the start of the run, where it does not happen."""
    if jump.times is not None and start is not ZERO:
        return rank(jump.times, start)
    if jump.every is None:
        return jump.at < start
    return larger(ceil((start - jump.at) / jump.every - 1e-12), ZERO)


def due_time(jump: Jump, passed: Expr) -> Expr:
    """The time of a jump's next occurrence, once so many have `passed`; infinity after the last."""
    if jump.times is not None:
        return entry(jump.times, passed)
    time = jump.at + where(passed > 0, passed * (INF if jump.every is None else jump.every), 0)
    return time if jump.until is None else where(time <= jump.until + resolution(time), time, INF)


def new_values(space: StateSpace, changes: Changes, moment: Moment, stratum: Position = 0) -> Vector:
    """The values that the changes would give at this moment, in their order."""
    return space.at(substitute((value for _, value in changes), {STRATUM: stratum}), moment)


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

    def compare(changes: Changes, stratum: Position = 0) -> None:
        values = new_values(space, changes, moment, stratum)
        for k, position in _places(space, changes):
            old = moment.states[position]
            differs.set(differs.get() | ~(abs(values[k] - old) <= TOLERANCE * abs(old)))

    compare([change for one in problem.triggers if not shape_of(one.condition) for change in one.changes])
    for trigger in (one for one in problem.triggers if shape_of(one.condition)):
        for stratum in space.each(size_of([trigger.condition])):
            compare(trigger.changes, stratum)
    return differs.get()


def changed_positions(problem: Problem, changes: Changes) -> list[int]:
    """The position among the states of each of the changes' new values."""
    return [position for state, _ in changes for position in problem.positions_of(state)]


def _places(space: StateSpace, changes: Changes) -> Iterator[tuple[Position, Position]]:
    """The place of each changed element among the new values, and among the states."""
    positions = changed_positions(space.problem, changes)
    lookup = space.lookup(positions)
    for k in space.each(len(positions)):
        yield k, lookup[k]
