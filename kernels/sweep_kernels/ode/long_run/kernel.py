"""The kernel that carries a state and its tangent over one leg of a long run."""

from __future__ import annotations

import functools

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.events.jumps import Schedule
from sweep_kernels.ode.events.time_switches import Segment, resolution
from sweep_kernels.ode.events.watch import Watch
from sweep_kernels.ode.long_run.observers import Crossings, Extremes
from sweep_kernels.ode.long_run.steps import TryStep
from sweep_kernels.ode.long_run.variational import CROSSINGS, DURATION, PERIOD
from sweep_kernels.ode.problem import TINY, WORK_LIMIT, Problem
from sweep_kernels.ode.state_space.base import Moment
from sweep_kernels.ode.state_space.registers import RegisterSpace
from sweep_kernels.symbolic.expr import ZERO, Expr, where
from sweep_kernels.symbolic.functions import floor, larger, log, smaller

_FIRST_STEP_SHARE = 1e-3
_MOST_IN_TWO_REGISTERS = 12  # states with their tangent
_TANGENT_RANGE = 1e40
_SWITCH_CREDIT = 0.9  # a segment takes at least one step, which is no sign of stiffness


def leg_kernel(problem: Problem, try_step: TryStep, is_forced: bool) -> Kernel:
    """A kernel for a problem from `with_tangent`, with these outputs beside those of the observers:

    end         the states and the tangent
    log_factor  the logarithm of what the tangent has been divided by
    time        when the leg ended
    count       of the crossings
    whole       1 unless the steps failed or ran out
    """
    return _LegWriter(problem, try_step, is_forced).kernel()


class _LegWriter:
    def __init__(self, problem: Problem, try_step: TryStep, is_forced: bool) -> None:
        registers = 2 if problem.size <= _MOST_IN_TWO_REGISTERS else 1
        self._build = build = Builder(
            "Carries a state and its tangent.", registers=registers, flush_subnormals=True
        )
        self._space = space = RegisterSpace(build, problem)
        self._problem, self._try_step, self._is_forced = problem, try_step, is_forced
        self._states = build.variables("y", problem.initial)
        self._clock, self._work, self._log_factor = (
            build.variable(x, ZERO) for x in ("t", "work", "log_factor")
        )
        self._proposal = build.variable("step", _FIRST_STEP_SHARE * smaller(PERIOD, DURATION))
        self._extremes, self._crossings = Extremes(space), Crossings(space)

    def kernel(self) -> Kernel:
        build = self._build
        if self._is_forced:
            is_whole = self._cover_periods()
        else:
            self._extremes.visit(self._problem, self._now())
            self._advance(self._problem, DURATION)
            is_whole = (self._clock.get() >= DURATION) | self._crossings.are_complete
        build.output("end", self._states.get())
        for name, variable in {"log_factor": self._log_factor, "time": self._clock}.items():
            build.output(name, [variable.get()])
        build.output("count", [self._crossings.count.get()])
        build.output("whole", [is_whole])
        return build.finish()

    def _now(self) -> Moment:
        return Moment(self._clock.get(), self._states.get())

    def _can_go_on(self, stop: Expr) -> Expr:
        time = self._clock.get()
        return (
            (time < stop)
            & (self._work.get() < WORK_LIMIT)
            & (time + 0.25 * self._proposal.get() > time + TINY)
        )

    def _cover_periods(self) -> Expr:
        """Goes from one period's end to the next. A crossing comes before any jump at its time."""
        build, periods = self._build, floor(DURATION / PERIOD + 0.5)
        schedule = Schedule(self._space, Watch(self._space), [self._states])
        with build.repeat(periods) as period, build.only(period < periods):
            target = (period + 1) * PERIOD
            with build.repeat_while(lambda: self._can_go_on(target), 20 * WORK_LIMIT):
                self._cover_segment(schedule, target)
            with build.when((self._clock.get() >= target) & (self._crossings.count.get() < CROSSINGS)):
                self._crossings.note(self._now())
        return self._clock.get() >= periods * PERIOD

    def _cover_segment(self, schedule: Schedule, target: Expr) -> None:
        problem, start, size = self._problem, self._clock.get(), len(self._problem.states)
        schedule.before_recording(start)
        schedule.after_recording(start)
        segment = Segment(
            problem, problem.rates + problem.observed, start, self._states.get(), landmarks=False
        )
        frozen = problem.replace(segment.expressions[:size], segment.expressions[size:])
        stop = larger(
            segment.end(self._space, schedule.next_time(target), self._work), start + resolution(start)
        )
        self._extremes.visit(frozen, self._now())
        self._work.set(self._work.get() - _SWITCH_CREDIT)
        self._advance(frozen, where(stop + resolution(stop) < target, stop, target))

    def _advance(self, problem: Problem, stop: Expr) -> None:
        build = self._build

        def unfinished() -> Expr:
            return (
                self._can_go_on(stop)
                if self._is_forced
                else self._can_go_on(stop) & ~self._crossings.are_complete
            )

        with build.repeat_while(unfinished, WORK_LIMIT):
            time = self._clock.get()
            attempt = self._try_step(
                self._space, problem, time, self._states.get(), self._proposal.get(), stop - time
            )
            step = attempt.step
            self._proposal.set(attempt.proposal)
            self._work.set(self._work.get() + 1)
            with build.only(attempt.is_accepted):
                self._states.set([step.stop.states[i] for i in range(len(problem.states))])
                self._clock.set(where(step.length < stop - time, time + step.length, stop))
                self._extremes.follow(problem, step)
                if not self._is_forced:
                    self._crossings.look_for_maximum(step)
                self._keep_tangent_in_range()

    def _keep_tangent_in_range(self) -> None:
        values = self._states.get()
        states, tangent = values[: len(values) // 2], values[len(values) // 2 :]
        size = functools.reduce(larger, map(abs, tangent))
        with self._build.when((size > _TANGENT_RANGE) | ((size < 1 / _TANGENT_RANGE) & (size > TINY))):
            self._states.set([*states, *(x / size for x in tangent)])
            self._log_factor.set(self._log_factor.get() + log(size))
