"""Reads recorded times and data off a Taylor step's polynomial, so that steps need not end on them.

The step is taken first. Each time that lies within it is then visited in order, with the states worked out
from the polynomial. A reading may reset an integral or add to a sum. No rate depends on those, so the change
is a constant shift, which is added to the later readings and to the end of the step.
"""

from __future__ import annotations

from collections.abc import Sequence

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.ode.run import Recording, Run
from sweep_kernels.ode.steppers.taylor import Polynomial
from sweep_kernels.simulation.problem import TIMES, Problem
from sweep_kernels.simulation.schedule import Schedule
from sweep_kernels.simulation.state_space.base import Moment, MutableVector, positions_read
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.simulation.triggers import Triggers
from sweep_kernels.symbolic.expr import INF, ZERO, Expr, walk
from sweep_kernels.symbolic.functions import entry, smaller


def reads_within_steps(problem: Problem, recording: Recording) -> bool:
    """False if there is nothing to read, or if something that follows each step would miss a reset."""
    readings = [jump for jump in problem.jumps if jump.is_reading]
    followed = walk([*problem.rates, *problem.conditions, *(problem.observed if recording.observers else ())])
    changed = {state for jump in readings for state, _ in jump.changes}
    return (recording.has_trajectory or bool(readings)) and changed.isdisjoint(followed)


class DenseReadings:
    """`row` counts the times that have been recorded."""

    def __init__(self, run: Run, schedule: Schedule, triggers: Triggers | None, row: Variable) -> None:
        self._run, self._schedule, self._row, problem = run, schedule, row, run.space.problem
        self._triggers = triggers if problem.triggers else None
        changes = [change for jump in problem.jumps if jump.is_reading for change in jump.changes]
        self._changed = positions_read(problem.states, [state for state, _ in changes])
        read = [*(part for change in changes for part in change), *run.kept.observed_expressions(problem)]
        if self._triggers:
            read += [
                *problem.conditions,
                *(x for one in problem.triggers for change in one.changes for x in change),
            ]
        kept = (position for position in run.kept.positions if position < problem.size)
        self._needed = sorted({*positions_read(problem.states, read), *kept})

    def take(self, steps: Sequence[Polynomial], arrival: Expr) -> None:
        """Makes the readings that come before `arrival`. One that falls on it waits for any event there."""
        run, space, build = self._run, self._run.space, self._run.build

        def is_due() -> Expr:
            time = self._next_time()
            return time + resolution(time) < arrival

        with build.when(is_due()):
            shifts, views = ([build.scratch(space.size) for _ in steps] for _ in range(2))
            with build.unmasked():
                for i in space.each(self._changed):
                    for shift in shifts:
                        shift[i] = ZERO
            with build.repeat_while(is_due, INF):
                time = self._next_time()
                curves = [step.at((time - step.time) / step.length).states for step in steps]
                with build.unmasked():
                    for i in space.across(sorted(set(self._needed).difference(self._changed))):
                        for view, value in zip(views, [curve[i] for curve in curves], strict=True):
                            view[i] = value
                    for i in space.each(self._changed):
                        for view, curve, shift in zip(views, curves, shifts, strict=True):
                            view[i] = curve[i] + shift[i]
                self._read(time, views)
                for i in space.each(self._changed):
                    for view, curve, shift in zip(views, curves, shifts, strict=True):
                        shift[i] = view[i] - curve[i]
            for i in space.each(self._changed):
                for solution, shift in zip(run.solutions, shifts, strict=True):
                    solution.states[i] = solution.states[i] + shift[i]

    def _next_time(self) -> Expr:
        return smaller(entry(TIMES, self._row.get()), self._schedule.next_reading())

    def _read(self, time: Expr, views: Sequence[MutableVector]) -> None:
        run, row = self._run, self._row.get()
        if self._triggers:
            self._triggers.compare_solutions(time, views)
        self._schedule.read(time, views, late=False)
        with run.build.when(entry(TIMES, row) <= time + resolution(time)):
            run.store(row, [Moment(entry(TIMES, row), run.space.current(view)) for view in views])
            self._row.set(row + 1)
        self._schedule.read(time, views, late=True)
