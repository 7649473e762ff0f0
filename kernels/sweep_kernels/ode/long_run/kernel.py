"""The kernel that carries a state and its tangent over one leg of a long run, and what it notes on the way.

A crossing is a point of a Poincare section: the end of a period of the forcing, or without forcing, a maximum
of one chosen state.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

from sweep_kernels.codegen.builder import Builder
from sweep_kernels.codegen.formula import unknowns
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.dense_output import Interpolant, level_fraction
from sweep_kernels.ode.long_run.steps import TryStep
from sweep_kernels.ode.long_run.variational import CAPACITY, CROSSINGS, DURATION, EXACT_EXTREMES, PERIOD
from sweep_kernels.simulation.problem import TINY, WORK_LIMIT, Problem
from sweep_kernels.simulation.schedule import Schedule
from sweep_kernels.simulation.state_space.base import Moment, StateSpace, Vector
from sweep_kernels.simulation.state_space.registers import RegisterSpace
from sweep_kernels.symbolic.expr import INF, NAN, ZERO, Expr, total, where
from sweep_kernels.symbolic.functions import floor, larger, log, smaller

_FIRST_STEP_FRACTION = 1e-3  # of the period; the step control corrects it within a few steps
_MOST_IN_TWO_REGISTERS = 12  # states with their tangent
_TANGENT_RANGE = 1e40  # the tangent is rescaled outside this range, long before it could overflow
_SWITCH_CREDIT = 0.9  # work given back for each segment, whose one step is no sign of stiffness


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
        self._proposal = build.variable("step", _FIRST_STEP_FRACTION * smaller(PERIOD, DURATION))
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
        schedule = Schedule(self._space, [self._states], None)
        with build.repeat(periods) as period, build.only(period < periods):
            target = (period + 1) * PERIOD
            with build.repeat_while(lambda: self._can_go_on(target), 20 * WORK_LIMIT):
                self._cover_segment(schedule, target)
            with build.when((self._clock.get() >= target) & (self._crossings.count.get() < CROSSINGS)):
                self._crossings.note(self._now())
        return self._clock.get() >= periods * PERIOD

    def _cover_segment(self, schedule: Schedule, target: Expr) -> None:
        schedule.before_recording(self._clock.get())
        schedule.after_recording(self._clock.get())
        frozen, stop = schedule.next_segment(
            self._now(), self._problem.observed, target, self._work, landmarks=False
        )
        self._extremes.visit(frozen, self._now())
        self._work.set(self._work.get() - _SWITCH_CREDIT)
        self._advance(frozen, stop)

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


def _turning_fraction(build: Builder, slope: Callable[[Expr], Expr], first: Expr, last: Expr) -> Expr:
    """The fraction of a step at which a slope that goes from `first` to `last` is zero."""
    return level_fraction(build, slope, smaller(larger(first / (first - last), 0), 1))


class Extremes:
    """The outputs `lowest` and `highest`: of the states without their tangent, and then of the observed."""

    def __init__(self, space: StateSpace) -> None:
        self._space, self._build, self._size = space, space.build, space.size // 2
        count = self._size + len(space.problem.observed)
        self._lowest = self._build.output_array("lowest", count)
        self._highest = self._build.output_array("highest", count)
        self._lowest.write(0, [INF] * count)
        self._highest.write(0, [-INF] * count)

    def visit(self, problem: Problem, moment: Moment) -> None:
        for row in range(self._size):
            self._note(row, moment.states[row])
        if problem.observed:
            with self._build.when(EXACT_EXTREMES > 0):
                values = self._space.at(problem.observed, moment)
                for row in range(len(problem.observed)):
                    self._note(self._size + row, values[row])

    def follow(self, problem: Problem, step: Interpolant) -> None:
        self.visit(problem, step.stop)
        with self._build.when(EXACT_EXTREMES > 0):
            for row, quantity in enumerate([*problem.states[: self._size], *problem.observed]):
                self._look_inside(row, quantity, step)

    def _look_inside(self, row: int, quantity: Expr, step: Interpolant) -> None:
        space = self._space

        def slope(fraction: Expr) -> Expr:
            return space.slopes(
                [quantity], step.at(fraction), Moment(step.length, step.scaled_slopes_at(fraction))
            )[0]

        first, last = (ends[0] for ends in step.scaled_slopes_of(space, [quantity]))
        start, stop = (ends[0] for ends in step.values_of(space, [quantity]))
        reach = abs(first) + abs(last)
        is_top = (first > 0) & (last < 0) & (larger(start, stop) + reach > self._highest[row])
        is_bottom = (first < 0) & (last > 0) & (smaller(start, stop) - reach < self._lowest[row])
        with self._build.when(is_top | is_bottom):
            fraction = _turning_fraction(self._build, slope, first, last)
            self._note(row, space.at([quantity], step.at(fraction))[0])

    def _note(self, row: int, value: Expr) -> None:
        self._lowest[row] = smaller(value, self._lowest[row])
        self._highest[row] = larger(value, self._highest[row])


class Crossings:
    """The output `crossings`, with the time and the states at each; NaN in the rows that none reached."""

    def __init__(self, space: StateSpace) -> None:
        self._build, self._size = space.build, space.size // 2
        self._rows = self._build.output_array("crossings")
        self.count = self._build.variable("count", ZERO)
        self._was_rising = self._build.variable("rising", ZERO)
        with self._build.repeat(CAPACITY * (self._size + 1), rolled=True) as row:
            self._rows[row] = NAN

    @property
    def are_complete(self) -> Expr:
        return (CROSSINGS > 0) & (self.count.get() >= CROSSINGS)

    def note(self, moment: Moment) -> None:
        count = self.count.get()
        self._rows.write(
            count * (self._size + 1), [moment.time, *(moment.states[i] for i in range(self._size))]
        )
        self.count.set(count + 1)

    def look_for_maximum(self, step: Interpolant) -> None:
        """Notes a maximum within the step, of the state that the inputs "section" pick."""
        picks = unknowns("section", self._size)

        def picked(vector: Vector) -> Expr:
            return total(pick * vector[i] for i, pick in enumerate(picks))

        first, last = map(picked, step.scaled_slopes)
        with self._build.when(((first > 0) | self._was_rising.get()) & (last < 0) & (CROSSINGS > 0)):
            fraction = _turning_fraction(self._build, lambda x: picked(step.scaled_slopes_at(x)), first, last)
            self.note(step.at(fraction))
        self._was_rising.set(last > 0)
