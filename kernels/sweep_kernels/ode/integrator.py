"""What a method is, and the kernel that joins a stepper, its step control, the events and the observers."""

from __future__ import annotations

import abc
import math
from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import KW_ONLY, dataclass
from typing import Protocol

from sweep_kernels.codegen.builder import Builder, Variable
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.conclusion import conclude, jump_margin, richardson_factor
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.handover import take_over
from sweep_kernels.ode.run import Recording, Run
from sweep_kernels.ode.step_control.adaptive import Tightening
from sweep_kernels.ode.steppers.base import Stepper
from sweep_kernels.simulation.problem import END, TIME_COUNT, TIMES, WORK_LIMIT, Problem
from sweep_kernels.simulation.schedule import Schedule
from sweep_kernels.simulation.state_space import space_of
from sweep_kernels.simulation.state_space.base import StateSpace
from sweep_kernels.simulation.time_switches import Segment
from sweep_kernels.simulation.triggers import Triggers
from sweep_kernels.symbolic.expr import NAN, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry

# Two registers for each value hide the wait for each result, until the values no longer fit.
_MOST_STATES_IN_TWO_REGISTERS = 12
_MOST_ROUNDS = 1e12
_USUAL_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Method(abc.ABC):
    """A way to integrate, with all that `auto` needs to know to choose it and to rescue its points.

    fallback     the name of the method that redoes the points that this one cannot finish or vouch for
    usual_steps  an adaptive method's steps on an ordinary problem at a tolerance of 1e-4; it is tried on the
                 pilot only once the best so far costs more than that
    patience     for an adaptive method that suits no stiff problem: a point goes to the fallback after this
                 many steps for each of the fallback's usual ones
    later_passes what repeats a point that two passes could not vouch for, if that is another kernel
    for_slides   what repeats a point that stopped because it slides along a switching surface
    """

    name: str
    _: KW_ONLY
    fallback: str | None = None
    usual_steps: float = math.inf
    patience: float | None = None
    later_passes: Method | None = None
    for_slides: Method | None = None

    @property
    @abc.abstractmethod
    def tightening(self) -> Tightening | None:
        """The local tolerances of its passes, or None if its steps are fixed."""

    @abc.abstractmethod
    def order(self, problem: Problem) -> int:
        """The power of the step that its global error follows."""

    @abc.abstractmethod
    def step_cost(self, problem: Problem) -> float:
        """The operations in one step with the check on, with an allowance for those that wait."""

    @abc.abstractmethod
    def kernel(self, problem: Problem, recording: Recording) -> Kernel:
        """A kernel that reads the settings in `problem.py`, and has the outputs that `Run` lists."""

    @property
    def is_adaptive(self) -> bool:
        return self.tightening is not None

    def at_tolerance(self, tolerance: float) -> Method:
        """The form of the method that serves this tolerance best."""
        return self

    def suits(self, problem: Problem) -> bool:
        return True

    def expected_steps(self, problem: Problem, tolerance: float) -> float:
        """Its usual steps, scaled to this tolerance."""
        return self.usual_steps * float(max(_USUAL_TOLERANCE / tolerance, 1) ** (1 / self.order(problem)))

    def title(self, recording: Recording) -> str:
        return f"Integrates by {self.name}{', with an error estimate' if recording.checked else ''}."


class StepControl(Hashable, Protocol):
    """The rule that chooses the length of each step of a `LockstepMethod`."""

    @property
    def tightening(self) -> Tightening | None:
        """The local tolerances of its passes, or None if it reads the setting `STEP` instead."""

    @property
    def cost_factor(self) -> float:
        """What a step that it counts costs with the check on, in single steps of the stepper."""

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        """Emits the steps that carry every solution of `run` from `start` to `stop`. Gives the time reached.

        `problem` is smooth in between. The steps end early where the watch cuts one short, and an adaptive
        method's where it gives up. Among watched surfaces, fixed steps may also stop after a few.
        `lanes_differ` says whether `start` and `stop` can differ from lane to lane.
        """


@dataclass(frozen=True)
class LockstepMethod(Method):
    """A stepper under a step control. The lanes of a vector start together, and wait for the slowest.

    One without a stepper `in_memory` is refused for large problems.
    """

    control: StepControl
    in_registers: Stepper
    in_memory: Stepper | None = None

    @property
    def tightening(self) -> Tightening | None:
        return self.control.tightening

    def suits(self, problem: Problem) -> bool:
        return self.in_memory is not None or not problem.in_memory

    def stepper(self, problem: Problem) -> Stepper:
        return (self.in_memory if problem.in_memory else None) or self.in_registers

    def order(self, problem: Problem) -> int:
        return self.stepper(problem).order

    def step_cost(self, problem: Problem) -> float:
        return self.control.cost_factor * (self.stepper(problem).step_work(problem) + 1)

    def kernel(self, problem: Problem, recording: Recording) -> Kernel:
        space = state_space(self.title(recording), problem)
        stepper = self.stepper(problem)
        parts = space, recording, richardson_factor(stepper, problem)
        run = CheckedRun(*parts, jump_margin(stepper), stepper.order) if recording.checked else Run(*parts)
        _Driver(run, stepper, self.control).cover_run()
        return space.build.finish()


def state_space(title: str, problem: Problem, *, refills: bool = False, is_lone: bool = False) -> StateSpace:
    """The state space of a new kernel for this problem."""
    # Twice the lanes also meet twice the surfaces, and all wait for each. A kernel that refills has a long
    # step, of which two copies outgrow the CPU's cache of decoded instructions.
    is_crowded = refills or problem.watched or len(problem.moving) > _MOST_STATES_IN_TWO_REGISTERS
    registers = 1 if problem.in_memory or is_crowded else 2
    build = Builder(
        title,
        registers=registers,
        flush_subnormals=True,
        refills=refills,
        is_lone=is_lone,
    )
    return space_of(build, problem)


class Timetable:
    """What interrupts a run: its events, and the switches in time that split it into segments.

    With `landmarks`, segments also end on the turns of a cycle and the centre of a pulse. Unless it
    `stops_to_read`, they do not end on the times at which a value is only read.
    """

    def __init__(self, run: Run, *, landmarks: bool, stops_to_read: bool = True) -> None:
        if run.recording.takes_over:
            take_over(run)
        problem, solutions = run.space.problem, [solution.states for solution in run.solutions]
        self.triggers = Triggers(run.space, run.watch, solutions) if problem.conditions else None
        self.schedule = Schedule(run.space, solutions, self.triggers, stops_to_read=stops_to_read)
        roots = (*problem.rates, *run.fine.watched(problem))
        first = Segment(problem, roots, ZERO, problem.initial, landmarks=landmarks)
        self.has_segments = bool(problem.jumps or problem.conditions) or first.can_end

    def arrive(self, clock: Variable) -> None:
        """Makes the changes that are due, and sets the clock to NaN in the lanes that cannot go on."""
        self.schedule.before_recording(clock.get())
        clock.set(where(self.schedule.is_sound(), clock.get(), NAN))


class _Driver:
    """Takes a run through its recorded times, and between them from one segment to the next."""

    def __init__(self, run: Run, stepper: Stepper, control: StepControl) -> None:
        self._run, self._stepper, self._control = run, stepper, control
        self._problem, self._timetable = run.space.problem, Timetable(run, landmarks=True)
        self._schedule, self._has_segments = self._timetable.schedule, self._timetable.has_segments
        self._clock = run.build.variable("t", self._problem.start)  # NaN once a lane has given up

    def cover_run(self) -> None:
        run, clock = self._run, self._clock
        self._timetable.arrive(clock)
        if not self._has_segments:
            run.visit(self._problem, self._problem.start)
        with run.build.repeat(TIME_COUNT) as row:
            target = entry(TIMES, row)
            if self._has_segments:
                self._cover_segments(target)
            else:
                self._advance(self._problem, target)
            run.record(row, target, clock.get() >= target)
        conclude(run, clock.get() >= END, self._timetable.triggers)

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
                landmarks=True,
            )
            with self._when(is_new.get()):
                run.visit(frozen, start)
            has_ended = self._advance(frozen, stop)
            is_new.set(has_ended)
            with self._when(has_ended):
                run.work.set(run.work.get() + 1)
                self._timetable.arrive(clock)

    def _when(self, condition: Expr) -> AbstractContextManager[None]:
        """A branch that is needed only where a segment may take several rounds."""
        return self._run.build.when(condition) if self._run.watch.is_active else nullcontext()

    def _advance(self, smooth: Problem, stop: Expr) -> Expr:
        """Moves the clock on, and gives whether the segment has ended."""
        run, control, start = self._run, self._control, self._clock.get()
        reached = control.advance(run, self._stepper, smooth, start, stop, lanes_differ=self._has_segments)
        has_ended = (reached >= stop) | run.watch.has_cut
        if run.watch.is_active:
            may_go_on = has_ended if control.tightening else has_ended | (reached > start)
            self._clock.set(where(may_go_on, reached, NAN))
        else:
            self._clock.set(where(has_ended, stop, NAN))
        return has_ended
