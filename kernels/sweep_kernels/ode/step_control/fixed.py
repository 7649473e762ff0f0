"""Steps of one length for the whole study, shortened to land on each segment's end."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from sweep_kernels.ode.run import Run
from sweep_kernels.ode.steppers.base import Stepper, TakeStep
from sweep_kernels.simulation.problem import END, STEP, TAPER, TOLERANCE, Problem
from sweep_kernels.symbolic.expr import INF, NAN, Expr, where
from sweep_kernels.symbolic.functions import ceil, equal, larger, smaller, sqrt
from sweep_kernels.symbolic.indexing import size_of

# Noting each quantity's range on every step would cost a fifth of the time. A range that falls short
# only lowers a floor, which makes the verdict stricter.
_STAGES_BETWEEN_RANGES = 32
_MARGIN = 1 - 1e-12  # keeps 1/0.1 from becoming eleven steps

# The macro step that steps across, as a fraction of a whole one. Its error follows the square of its length.
_CROSSING_FRACTION = smaller(12.5 * sqrt(TOLERANCE), 1 / 8)
_APPROACH = 0.9  # of the time that is forecast, so that a macro step ends just short of the surface


@dataclass(frozen=True)
class FixedSteps:
    """Steps are at most `STEP` long, and half that within `TAPER` of either end of the run."""

    tightening = None
    cost_factor = 1.5  # the check takes one step for every two

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        build, take_step = run.build, stepper.prepare(run.space, problem)
        batch = max(_STAGES_BETWEEN_RANGES // (len(run.solutions) * stepper.stages), 1)
        kinks = KinksAhead(run, problem)
        if run.watch.is_active:
            return _some_macro_steps(run, take_step, problem, kinks, start, stop, batch)
        if not switch_values_to_foresee(problem):
            _equal_macro_steps(run, take_step, problem, start, stop, batch, lanes_differ)
            return stop
        # Loops of one turn or none choose between the two, since a branch would mask every store.
        with build.repeat(TAPER <= 0):
            _equal_macro_steps(run, take_step, problem, start, stop, batch, lanes_differ)
        clock = build.variable("t", where(TAPER > 0, start, stop))
        with build.repeat_while(lambda: clock.get() < stop, INF):
            clock.set(_some_macro_steps(run, take_step, problem, kinks, clock.get(), stop, batch))
        return stop


def _equal_macro_steps(
    run: Run, take_step: TakeStep, problem: Problem, start: Expr, stop: Expr, batch: int, lanes_differ: bool
) -> None:
    """Covers the segment with macro steps of one length, or half that within the taper."""
    build, parts = run.build, len(run.solutions)
    first = smaller(larger(TAPER, start), stop)
    second = smaller(larger(END - TAPER, first), stop)
    with build.repeat(3, rolled=True) as piece:
        middle = equal(piece, 1)
        begin = where(piece < 1, start, where(middle, first, second))
        length = where(piece < 1, first, where(middle, second, stop)) - begin
        macro_steps = ceil(length / (parts * where(middle, STEP, 0.5 * STEP)) * _MARGIN)
        count, macro_step = build.keep("h", [where(build.active, macro_steps, 0), length / macro_steps])

        def while_below(i: Expr) -> AbstractContextManager[None]:
            return build.only(i < count) if lanes_differ else nullcontext()

        with build.repeat(ceil(count / batch)) as turn, while_below(batch * turn):
            last = smaller(batch * turn + batch, count)
            with build.repeat(last, start=batch * turn) as i, while_below(i):
                _macro_step(run, take_step, problem, begin + i * macro_step, macro_step)
            run.note_range(problem, begin + last * macro_step)


def _some_macro_steps(
    run: Run, take_step: TakeStep, problem: Problem, kinks: KinksAhead, start: Expr, stop: Expr, most: int
) -> Expr:
    """Gives the time after a few macro steps towards `stop`. They are few so that a cut lane soon goes on."""
    build, parts = run.build, len(run.solutions)
    clock = build.variable("t", start)
    with build.repeat_while(lambda: (clock.get() < stop) & ~run.watch.has_cut, most):
        time = clock.get()
        is_early, is_late = time < TAPER, time >= END - TAPER
        until = smaller(where(is_early, TAPER, where(is_late, stop, END - TAPER)), stop)
        macro_steps = ceil((until - time) / (parts * where(is_early | is_late, 0.5 * STEP, STEP)) * _MARGIN)
        arrival = kinks.arrival(time, where(macro_steps > 1, time + (until - time) / macro_steps, until))
        _macro_step(run, take_step, problem, time, arrival - time)
        clock.set(run.watch.arrival(arrival))
    run.note_range(problem, clock.get())
    return clock.get()


def _macro_step(run: Run, take_step: TakeStep, problem: Problem, time: Expr, length: Expr) -> None:
    """Carries every solution over `length`: a checked one in two steps, and its check in one."""
    fine, *checks = run.solutions
    parts = len(run.solutions)
    with run.macro_step(problem, time, length):
        for part in run.space.each(parts):
            request = fine.request(time + part * (1 / parts) * length, length * (1 / parts))
            run.accept(fine, problem, take_step(request).interpolant)
        for coarse in checks:
            run.build.comment("The check: one step across the last two")
            run.accept(coarse, problem, take_step(coarse.request(time, length)).interpolant)


def switch_values_to_foresee(problem: Problem) -> list[Expr]:
    """Those that change sign at a surface of the rates. A small problem has the Taylor method instead."""
    surfaces = problem.surfaces(problem.rates) if problem.in_memory else []
    return [one.switch_value for one in surfaces if not one.is_graded]


class KinksAhead:
    """It acts only on a step that the pilot chose, which a taper shows. A step that a user gave is kept."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._switch_values = run, switch_values_to_foresee(problem)
        self._size = size_of(self._switch_values)
        if self._switch_values:
            self._before = run.build.scratch(
                self._size + 1
            )  # the switch values at the last macro step, and its time
            with run.build.subroutine("prepare") as start:
                self._before[self._size] = NAN
            start.call_at_start()

    def arrival(self, time: Expr, planned: Expr) -> Expr:
        """Where the macro step from `time` should end, going by the secant of each switch value."""
        if not self._switch_values:
            return planned
        space, before = self._run.space, self._before
        switch_values, elapsed = (
            space.at(self._switch_values, self._run.fine.at(time)),
            time - before[self._size],
        )
        wait = space.build.variable("wait", INF)
        for k in space.each(self._size):
            own = elapsed * switch_values[k] / (before[k] - switch_values[k])
            wait.set(smaller(where(own > 0, own, INF), wait.get()))
            before[k] = switch_values[k]
        before[self._size] = time
        length = planned - time
        shorter = time + larger(_APPROACH * wait.get(), _CROSSING_FRACTION * length)
        return where((TAPER > 0) & (_APPROACH * wait.get() < length) & (shorter > time), shorter, planned)
