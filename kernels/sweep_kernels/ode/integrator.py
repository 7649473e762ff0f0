"""Puts a stepper, its step control, the events and the observers together into one kernel."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.conclusion import conclude, jump_margin, richardson_factor
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.events.triggers import Triggers
from sweep_kernels.ode.run import Recording, Run
from sweep_kernels.ode.steppers.base import Stepper
from sweep_kernels.simulation.problem import END, TIME_COUNT, TIMES, WORK_LIMIT, Problem
from sweep_kernels.simulation.schedule import Schedule
from sweep_kernels.simulation.state_space.base import StateSpace
from sweep_kernels.simulation.state_space.memory import MemorySpace
from sweep_kernels.simulation.state_space.registers import RegisterSpace
from sweep_kernels.simulation.time_switches import Segment
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry

_MOST_STATES_IN_TWO_REGISTERS = 12
_MOST_ROUNDS = 1e12


class StepControl(Hashable, Protocol):
    @property
    def is_adaptive(self) -> bool: ...

    @property
    def needs_landmarks(self) -> bool:
        """Whether steps must land on the turns of a cycle and the centre of a pulse to see them."""

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        """Carries the solutions over a segment in which `problem` is smooth. Gives the time reached.

        It stops where the watch cuts a macro step short. Among watched surfaces, fixed steps may stop sooner.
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
        parts = space, recording, richardson_factor(stepper, problem)
        run = CheckedRun(*parts, jump_margin(stepper)) if recording.checked else Run(*parts)
        _Driver(run, stepper, self.control).cover_run()
        return space.build.finish()


def state_space(title: str, problem: Problem, *, refills: bool = False) -> StateSpace:
    """The state space of a new kernel for this problem."""
    # Twice the lanes also meet twice the surfaces, and all wait for each.
    is_crowded = problem.watched or len(problem.moving) > _MOST_STATES_IN_TWO_REGISTERS
    registers = 1 if problem.in_memory or is_crowded else 2
    build = Builder(title, registers=registers, flush_subnormals=True, refills=refills)
    return (MemorySpace if problem.in_memory else RegisterSpace)(build, problem)


class _Driver:
    """Takes a run through its recorded times, and between them from one segment to the next."""

    def __init__(self, run: Run, stepper: Stepper, control: StepControl) -> None:
        self._run, self._stepper, self._control = run, stepper, control
        self._problem = problem = run.space.problem
        solutions = [solution.states for solution in run.solutions]
        self._triggers = Triggers(run.space, run.watch, solutions) if problem.conditions else None
        self._schedule = Schedule(run.space, solutions, self._triggers)
        self._clock = run.build.variable("t", ZERO)  # NaN once a lane has given up
        roots = (*problem.rates, *run.fine.watched(problem))
        first = Segment(problem, roots, ZERO, problem.initial, landmarks=control.needs_landmarks)
        self._has_segments = bool(problem.jumps or problem.conditions) or first.can_end

    def cover_run(self) -> None:
        run, clock = self._run, self._clock
        self._arrive()
        if not self._has_segments:
            run.visit(self._problem, ZERO)
        with run.build.repeat(TIME_COUNT) as row:
            target = entry(TIMES, row)
            if self._has_segments:
                self._cover_segments(target)
            else:
                self._advance(self._problem, target)
            run.record(row, target, clock.get() >= target)
        conclude(run, clock.get() >= END, self._triggers)

    def _cover_segments(self, target: Expr) -> None:
        run, clock, problem = self._run, self._clock, self._problem
        # Fixed steps among watched surfaces come back here after every few macro steps.
        limit = _MOST_ROUNDS if run.watch.is_active else WORK_LIMIT
        is_new = run.build.variable("new", ONE)
        with run.build.repeat_while(lambda: (clock.get() < target) & (run.work.get() < WORK_LIMIT), limit):
            start = clock.get()
            self._schedule.after_recording(start)
            run.build.comment("The rates are smooth up to the next switch")
            frozen, stop = self._schedule.next_segment(
                run.fine.at(start),
                run.fine.watched(problem),
                target,
                run.work,
                landmarks=self._control.needs_landmarks,
            )
            with self._when(is_new.get()):
                run.visit(frozen, start)
            has_ended = self._advance(frozen, stop)
            is_new.set(has_ended)
            with self._when(has_ended):
                run.work.set(run.work.get() + 1)
                self._arrive()

    def _when(self, condition: Expr) -> AbstractContextManager[None]:
        """A branch that is needed only where a segment may take several rounds."""
        return self._run.build.when(condition) if self._run.watch.is_active else nullcontext()

    def _advance(self, smooth: Problem, stop: Expr) -> Expr:
        """Moves the clock on, and gives whether the segment has ended."""
        run, control, start = self._run, self._control, self._clock.get()
        reached = control.advance(run, self._stepper, smooth, start, stop, lanes_differ=self._has_segments)
        has_ended = (reached >= stop) | run.watch.has_cut
        if run.watch.is_active:
            may_go_on = has_ended if control.is_adaptive else has_ended | (reached > start)
            self._clock.set(where(may_go_on, reached, NAN))
        else:
            self._clock.set(where(has_ended, stop, NAN))
        return has_ended

    def _arrive(self) -> None:
        self._schedule.before_recording(self._clock.get())
        self._clock.set(where(self._schedule.is_sound(), self._clock.get(), NAN))
