"""A step for each lane, chosen from the stepper's estimate of its local error."""

from __future__ import annotations

from dataclasses import dataclass

from sweep_kernels.ode.problem import END, TINY, WORK_LIMIT, Problem
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.steppers.base import Stepper, StepRequest
from sweep_kernels.symbolic.expr import Expr, where
from sweep_kernels.symbolic.functions import larger, smaller, sqrt

_FEWEST_STEPS = 32  # so that a short dip or peak is seen even where the solution is a polynomial


@dataclass(frozen=True)
class AdaptiveSteps:
    """In a checked run the coarse solution chooses each step, and the fine one follows it in two halves."""

    is_adaptive = True

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        build, take_step = run.build, stepper.prepare(run.space, problem)
        *followers, leader = run.solutions
        clock = build.variable("t", start)

        def unfinished() -> Expr:
            resolvable = clock.get() + 0.25 * run.next_step.get() > clock.get() + TINY
            return (clock.get() < stop) & resolvable & (run.work.get() < WORK_LIMIT)

        with build.repeat_while(unfinished, WORK_LIMIT):
            time, wanted = clock.get(), run.next_step.get()
            lands = time + 1.05 * wanted >= stop
            arrival = where(lands, stop, time + wanted)
            h = arrival - time
            step, norm = take_step(StepRequest(time, h, leader.at(time).states))
            # A norm of NaN shrinks the step too.
            proposed = h * smaller(larger(0.9 / _root(norm, stepper.order), 0.2), 6)
            proposed = where(lands & (proposed >= h), larger(proposed, wanted), proposed)
            run.next_step.set(smaller(proposed, END * (1 / _FEWEST_STEPS)))
            run.work.set(run.work.get() + 1)
            with build.when(norm <= 1):
                with run.stride(problem, time, h):
                    leader.accept(problem, step)
                    for fine in followers:
                        with build.repeat(2, rolled=True) as half:
                            request = fine.request(time + half * (0.5 * h), 0.5 * h)
                            fine.accept(problem, take_step(request).interpolant)
                run.note_range(problem, arrival)
                clock.set(arrival)
        return clock.get()


def _root(norm: Expr, order: int) -> Expr:
    return sqrt(sqrt(norm)) if order == 4 else norm ** (1 / order)
