"""Puts a stepper, its step control, the events and the observers together into one kernel."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

from sweep_kernels.codegen.builder import Builder, Variable
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.events.jumps import Schedule
from sweep_kernels.ode.events.time_switches import Segment, resolution
from sweep_kernels.ode.problem import END, TIME_COUNT, TIMES, WORK_LIMIT, Problem
from sweep_kernels.ode.run import Recording, Run
from sweep_kernels.ode.state_space.base import StateSpace, Vector
from sweep_kernels.ode.state_space.memory import MemorySpace
from sweep_kernels.ode.state_space.registers import RegisterSpace
from sweep_kernels.ode.steppers.base import Stepper
from sweep_kernels.symbolic.expr import NAN, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry

_MOST_STATES_IN_TWO_REGISTERS = 12


class StepControl(Hashable, Protocol):
    @property
    def is_adaptive(self) -> bool: ...

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        """Carries the solutions over a segment in which `problem` is smooth. Gives the time reached.

        `lanes_differ` says whether the segment's ends can differ from lane to lane.
        """


@dataclass(frozen=True)
class Method:
    """A way to integrate. One without a stepper for memory is refused for large problems."""

    name: str
    control: StepControl
    in_registers: Stepper
    in_memory: Stepper | None = None

    @property
    def is_adaptive(self) -> bool:
        return self.control.is_adaptive

    def suits(self, problem: Problem) -> bool:
        return self.in_memory is not None or not problem.in_memory

    def stepper(self, problem: Problem) -> Stepper:
        return (self.in_memory if problem.in_memory else None) or self.in_registers

    def step_work(self, problem: Problem) -> int:
        return self.stepper(problem).step_work(problem)

    def kernel(self, problem: Problem, recording: Recording) -> Kernel:
        """A kernel that reads the settings in `problem.py`, and has the outputs that `Run` lists."""
        title = f"Integrates by {self.name}{', with an error estimate' if recording.checked else ''}."
        space = state_space(title, problem)
        stepper = self.stepper(problem)
        factor = stepper.richardson_factor if problem.is_smooth() else 1
        run = (CheckedRun if recording.checked else Run)(space, recording, factor)
        switching = bool(problem.jumps) or _segment(run, ZERO, problem.initial).can_end

        def advance(smooth: Problem, clock: Variable, stop: Expr) -> None:
            reached = self.control.advance(run, stepper, smooth, clock.get(), stop, lanes_differ=switching)
            clock.set(where(reached >= stop, stop, NAN))

        reached = _cover_run(run, advance, switching=switching)
        run.conclude(reached, factor)
        return space.build.finish()


_Advance = Callable[[Problem, Variable, Expr], None]


def state_space(title: str, problem: Problem, *, refills: bool = False) -> StateSpace:
    """The state space of a new kernel for this problem."""
    registers = 1 if problem.in_memory or len(problem.moving) > _MOST_STATES_IN_TWO_REGISTERS else 2
    build = Builder(title, registers=registers, flush_subnormals=True, refills=refills)
    return (MemorySpace if problem.in_memory else RegisterSpace)(build, problem)


def _cover_run(run: Run, advance: _Advance, *, switching: bool) -> Expr:
    """Goes through the recorded times. Gives the condition that the run reached its end."""
    build, problem, schedule = run.build, run.space.problem, Schedule(run.space)
    clock = build.variable("t", where(schedule.is_sound(), 0, NAN))  # NaN once a lane has given up
    schedule.apply_due(ZERO, [solution.states for solution in run.solutions], late=False)
    if not switching:
        run.visit(problem, ZERO)
    with build.repeat(TIME_COUNT) as row:
        target = entry(TIMES, row)
        if switching:
            _cover_segments(run, advance, schedule, clock, target)
        else:
            advance(problem, clock, target)
        run.record(row, target, clock.get() >= target)
    return clock.get() >= END


def _segment(run: Run, start: Expr, states: Vector) -> Segment:
    # Only an observer needs the observed expressions to be smooth between recorded times.
    problem = run.space.problem
    return Segment(problem, problem.rates + (problem.observed if run.fine.observers else ()), start, states)


def _cover_segments(run: Run, advance: _Advance, schedule: Schedule, clock: Variable, target: Expr) -> None:
    build, problem = run.build, run.space.problem
    states, size = [solution.states for solution in run.solutions], len(problem.states)
    with build.repeat_while(lambda: (clock.get() < target) & (run.work.get() < WORK_LIMIT), WORK_LIMIT):
        start = clock.get()
        schedule.apply_due(start, states, late=True)
        build.comment("The rates are smooth up to the next switch")
        segment = _segment(run, start, run.fine.at(start).states)
        frozen = problem.replace(segment.expressions[:size], segment.expressions[size:] or problem.observed)
        stop = segment.end(run.space, schedule.next_time(target), run.work)
        stop = where(stop > start + resolution(start), stop, start + resolution(start))
        stop = where(stop + resolution(stop) < target, stop, target)
        run.visit(frozen, start)
        advance(frozen, clock, stop)
        run.work.set(run.work.get() + 1)
        schedule.apply_due(clock.get(), states, late=False)
