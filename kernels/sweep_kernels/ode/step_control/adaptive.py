"""A step for each lane, chosen from the stepper's estimate of its local error."""

from __future__ import annotations

from dataclasses import dataclass

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.error_estimate.unresolved import Unresolved, has_features
from sweep_kernels.ode.events.switching_surfaces import Surfaces
from sweep_kernels.ode.run import Run
from sweep_kernels.ode.step_control.next_switch import switches_at_zero
from sweep_kernels.ode.steppers.base import Stepper, StepRequest, TakeStep
from sweep_kernels.simulation.problem import END, TINY, WORK_LIMIT, Problem
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.symbolic.expr import Expr, where
from sweep_kernels.symbolic.functions import any_of, larger, maximum, smaller, sqrt

_FIRST_STEP_FRACTION = 1e-6
STRETCH = 1.05  # a step grows by up to this much to land on a segment's end, and not leave a sliver
# Aiming a little short and limiting each change costs some steps, and saves more rejections.
_SAFETY, _LEAST_FACTOR, _LARGEST_FACTOR = 0.9, 0.2, 6
_FEATURE_MARGIN = 100  # since the check counts the whole bound on what a step misses
_FEWEST_STEPS = 32  # so that a short dip or peak is seen even where the solution is a polynomial


@dataclass(frozen=True)
class Tightening:
    """The local tolerances of a method's passes. A point whose global error is too large gets another."""

    first_fraction: float  # of the tolerance
    loosest: float
    tightest: float
    factors: tuple[float, float]  # the least and the largest from one pass to the next


@dataclass(frozen=True)
class AdaptiveSteps:
    """In a checked run the coarse solution chooses each step, and the fine one follows it in two halves."""

    cost_factor = 3 * 1.5  # three steps; and lanes wait for the slowest, and stages for one another
    tightening = Tightening(first_fraction=1, loosest=1e-3, tightest=1e-14, factors=(3e-3, 0.3))

    def advance(
        self, run: Run, stepper: Stepper, problem: Problem, start: Expr, stop: Expr, *, lanes_differ: bool
    ) -> Expr:
        build, take_step = run.build, stepper.prepare(run.space, problem)
        leader, may_miss = run.solutions[-1], has_features(problem, run.fine.watched(problem))
        clock = build.variable("t", start)
        run.next_step.set(where(run.next_step.get() < 0, _FIRST_STEP_FRACTION * END, run.next_step.get()))

        def unfinished() -> Expr:
            resolvable = clock.get() + 0.25 * run.next_step.get() > clock.get() + TINY
            return (clock.get() < stop) & resolvable & run.can_go_on()

        with build.repeat_while(unfinished, WORK_LIMIT):
            time, wanted = clock.get(), run.next_step.get()
            lands = time + STRETCH * wanted >= stop
            arrival = where(lands, stop, time + wanted)
            h = arrival - time
            request = StepRequest(time, h, leader.at(time).states, leader.looks_inside_steps or may_miss)
            step, norm, longest = take_step(request)
            if may_miss:
                norm = _with_features(run, problem, step, norm)
            proposed = next_length(h, wanted, norm, stepper.order, lands)
            run.next_step.set(smaller(longest, smaller(proposed, END * (1 / _FEWEST_STEPS))))
            run.work.set(run.work.get() + 1)
            with build.when((norm <= 1) & ~(h > 2 * longest)):
                _accept(run, take_step, problem, step)
                arrival = run.watch.arrival(arrival)
                run.note_range(problem, arrival, fixed_steps=False)
                clock.set(arrival)
        return clock.get()


def _accept(run: Run, take_step: TakeStep, problem: Problem, step: Interpolant) -> None:
    *followers, leader = run.solutions
    surfaces = problem.surfaces(problem.rates)
    if surfaces:
        crossed = Surfaces(run.space, surfaces, step)
        # A state that overshot a switch at zero, where it should have stayed, runs away on the far side.
        before, after = step.states
        sinks = any_of((after[i] < before[i]) & (before[i] < 0) for i, _ in switches_at_zero(problem))
        happens = crossed.any_differ(crossed.first_sides, crossed.last_sides)
        run.note_crossing(happens | sinks, where(sinks, 0, step.length))
    with run.macro_step(problem, step.time, step.length):
        is_last = run.watch.is_active and bool(followers)  # the fine solution says where the macro step ends
        if is_last:
            step = step.kept(run.space)
        else:
            run.accept(leader, problem, step)
        for fine in followers:
            with run.build.repeat(2, rolled=True) as half:
                request = fine.request(step.time + half * (0.5 * step.length), 0.5 * step.length)
                run.accept(fine, problem, take_step(request).interpolant)
        if is_last:
            run.accept(leader, problem, step)


def _with_features(run: Run, problem: Problem, step: Interpolant, norm: Expr) -> Expr:
    """The error norm, raised by what the step may have missed, unless no shorter step is possible."""
    unresolved = Unresolved(run.space, problem, run.fine.watched(problem), step)
    raised = run.build.variable("norm", norm)
    with run.build.when(unresolved.is_possible):
        missed = smaller(_FEATURE_MARGIN * unresolved.norm(), step.length / (resolution(step.time) + TINY))
        raised.set(maximum(norm, missed))
    return raised.get()


def next_length(length: Expr, wanted: Expr, norm: Expr, order: int, lands: Expr) -> Expr:
    """The step to try after one of this `length`, whose local error was `norm` times the allowed one.

    This is the elementary controller of Hairer, Norsett and Wanner (section II.4). A norm of NaN shrinks the
    step. A step that `lands` on the end of a segment may be far shorter than was `wanted`, and if it went
    well it does not shorten the next.
    """
    root = sqrt(sqrt(norm)) if order == 4 else norm ** (1 / order)
    proposed = length * smaller(larger(_SAFETY / root, _LEAST_FACTOR), _LARGEST_FACTOR)
    return where(lands & (proposed >= length), larger(proposed, wanted), proposed)
