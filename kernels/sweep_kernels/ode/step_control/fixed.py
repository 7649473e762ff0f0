"""Steps of one length for the whole study, shortened to land on each segment's end."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from sweep_kernels.ode.problem import END, STEP, TAPER, Problem
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.step_control.kinks_ahead import KinksAhead, heights_to_foresee
from sweep_kernels.ode.steppers.base import Stepper, TakeStep
from sweep_kernels.symbolic.expr import INF, Expr, where
from sweep_kernels.symbolic.functions import ceil, equal, larger, smaller

# Noting each quantity's range on every step would cost a fifth of the time. A range that falls short
# only lowers a floor, which makes the verdict stricter.
_STAGES_BETWEEN_RANGES = 32
_MARGIN = 1 - 1e-12  # keeps 1/0.1 from becoming eleven steps


@dataclass(frozen=True)
class FixedSteps:
    """Steps are at most `STEP` long, and half that within `TAPER` of either end of the run."""

    is_adaptive = False
    needs_landmarks = True

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        build, take_step = run.build, stepper.prepare(run.space, problem)
        batch = max(_STAGES_BETWEEN_RANGES // (len(run.solutions) * stepper.stages), 1)
        kinks = KinksAhead(run, problem)
        if run.watch.is_active:
            return _some_strides(run, take_step, problem, kinks, start, stop, batch)
        if not heights_to_foresee(problem):
            _equal_strides(run, take_step, problem, start, stop, batch, lanes_differ)
            return stop
        # Loops of one turn or none choose between the two, since a branch would mask every store.
        with build.repeat(TAPER <= 0):
            _equal_strides(run, take_step, problem, start, stop, batch, lanes_differ)
        clock = build.variable("t", where(TAPER > 0, start, stop))
        with build.repeat_while(lambda: clock.get() < stop, INF):
            clock.set(_some_strides(run, take_step, problem, kinks, clock.get(), stop, batch))
        return stop


def _equal_strides(
    run: Run, take_step: TakeStep, problem: Problem, start: Expr, stop: Expr, batch: int, lanes_differ: bool
) -> None:
    """Covers the segment with strides of one length, or half that within the taper."""
    build, parts = run.build, len(run.solutions)
    first = smaller(larger(TAPER, start), stop)
    second = smaller(larger(END - TAPER, first), stop)
    with build.repeat(3, rolled=True) as piece:
        middle = equal(piece, 1)
        begin = where(piece < 1, start, where(middle, first, second))
        length = where(piece < 1, first, where(middle, second, stop)) - begin
        strides = ceil(length / (parts * where(middle, STEP, 0.5 * STEP)) * _MARGIN)
        count, stride = build.keep("h", [where(build.active, strides, 0), length / strides])

        def while_below(i: Expr) -> AbstractContextManager[None]:
            return build.only(i < count) if lanes_differ else nullcontext()

        with build.repeat(ceil(count / batch)) as turn, while_below(batch * turn):
            last = smaller(batch * turn + batch, count)
            with build.repeat(last, start=batch * turn) as i, while_below(i):
                _stride(run, take_step, problem, begin + i * stride, stride)
            run.note_range(problem, begin + last * stride)


def _some_strides(
    run: Run, take_step: TakeStep, problem: Problem, kinks: KinksAhead, start: Expr, stop: Expr, most: int
) -> Expr:
    """Gives the time after a few strides towards `stop`. They are few so that a cut lane soon goes on."""
    build, parts = run.build, len(run.solutions)
    clock = build.variable("t", start)
    with build.repeat_while(lambda: (clock.get() < stop) & ~run.watch.has_cut, most):
        time = clock.get()
        is_early, is_late = time < TAPER, time >= END - TAPER
        until = smaller(where(is_early, TAPER, where(is_late, stop, END - TAPER)), stop)
        strides = ceil((until - time) / (parts * where(is_early | is_late, 0.5 * STEP, STEP)) * _MARGIN)
        arrival = kinks.arrival(time, where(strides > 1, time + (until - time) / strides, until))
        _stride(run, take_step, problem, time, arrival - time)
        clock.set(run.watch.arrival(arrival))
    run.note_range(problem, clock.get())
    return clock.get()


def _stride(run: Run, take_step: TakeStep, problem: Problem, time: Expr, length: Expr) -> None:
    """Carries every solution over `length`: a checked one in two steps, and its check in one."""
    fine, *checks = run.solutions
    parts = len(run.solutions)
    with run.stride(problem, time, length):
        for part in run.space.each(parts):
            request = fine.request(time + part * (1 / parts) * length, length * (1 / parts))
            run.accept(fine, problem, take_step(request).interpolant)
        for coarse in checks:
            run.build.comment("The check: one step across the last two")
            run.accept(coarse, problem, take_step(coarse.request(time, length)).interpolant)
