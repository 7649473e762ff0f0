"""Puts a method, the switches and the records together into one kernel."""

from __future__ import annotations

from sweep_kernels.codegen.builder import Builder, Variable
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.jumps import Schedule
from sweep_kernels.ode.problem import END, TIME_COUNT, TIMES, WORK_LIMIT, Problem
from sweep_kernels.ode.run import Method, Run
from sweep_kernels.ode.solutions import Solutions
from sweep_kernels.ode.switches import Segment, resolution
from sweep_kernels.symbolic.expr import NAN, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry
from sweep_kernels.symbolic.regrouping import regroup

_FIRST_STEP_SHARE = 1e-6
_MOST_STATES_IN_TWO_REGISTERS = 12


def integrator(problem: Problem, method: Method, *, checked: bool, peaks: bool) -> Kernel:
    """A kernel that reads the settings in `problem.py`. Its outputs:

    values           each quantity at each time, NaN from where the method gave up (the caller sizes it)
    gaps             when checked, their distance from the coarse solution (the caller sizes it)
    peak, peak_time  with `peaks`, for each quantity
    error            when checked, the estimate for the worst judged value or peak
    finite           1 if the run reached its end, and all of those are finite
    negative         1 if a state that is not signed fell below minus its floor
    faded            1 if a state ended in underflow
    work             adaptive steps and switches
    """
    title = f"Integrates by {method.name}{', with an error estimate' if checked else ''}."
    registers = 2 if len(problem.moving) <= _MOST_STATES_IN_TWO_REGISTERS else 1
    build = Builder(title, registers=registers, flush_subnormals=True)
    solutions = Solutions(build, problem, checked=checked, peaks=peaks)
    switching = bool(problem.jumps) or _segment(problem, peaks, ZERO, problem.initial).can_end
    first_step = build.variable("step", _FIRST_STEP_SHARE * END)
    run = Run(build, solutions, build.variable("work", 0), first_step, lanes_differ=switching)
    schedule = Schedule(build, problem)
    clock = build.variable("t", where(schedule.is_sound(), 0, NAN))  # NaN once a lane has given up
    schedule.apply_due(ZERO, [solution.states for solution in solutions.all], late=False)
    if not switching:
        solutions.visit(problem, ZERO)
    with build.repeat(TIME_COUNT) as row:
        target = entry(TIMES, row)
        if switching:
            _cover_segments(run, problem, method, schedule, clock, target)
        else:
            _cover(run, problem, method, clock, target)
        solutions.record(row, target, clock.get() >= target)
    solutions.conclude(clock.get() >= END, method.gain if problem.is_smooth() else 1)
    build.output("work", [run.work.get()])
    return build.finish()


def regrouped(problem: Problem) -> Problem:
    return problem.replace(regroup(problem.rates, [problem.time, *problem.moving]), problem.observed)


def _segment(problem: Problem, peaks: bool, start: Expr, states: tuple[Expr, ...] | list[Expr]) -> Segment:
    # Only a peak needs the observed expressions to be smooth between recorded times.
    return Segment(problem, problem.rates + (problem.observed if peaks else ()), start, states)


def _cover(run: Run, problem: Problem, method: Method, clock: Variable, stop: Expr) -> None:
    reached = method.advance(run, regrouped(problem), clock.get(), stop)
    clock.set(where(reached >= stop, stop, NAN))


def _cover_segments(
    run: Run, problem: Problem, method: Method, schedule: Schedule, clock: Variable, target: Expr
) -> None:
    build, solutions, size = run.build, run.solutions, len(problem.states)
    states = [solution.states for solution in solutions.all]
    with build.repeat_while(lambda: (clock.get() < target) & (run.work.get() < WORK_LIMIT), WORK_LIMIT):
        start = clock.get()
        schedule.apply_due(start, states, late=True)
        build.comment("The rates are smooth up to the next switch")
        segment = _segment(problem, solutions.fine.peaks is not None, start, states[0].get())
        frozen = problem.replace(segment.expressions[:size], segment.expressions[size:] or problem.observed)
        stop = segment.end(build, schedule.next_time(target), run.work)
        stop = where(stop > start + resolution(start), stop, start + resolution(start))
        stop = where(stop + resolution(stop) < target, stop, target)
        solutions.visit(frozen, start)
        _cover(run, frozen, method, clock, stop)
        run.work.set(run.work.get() + 1)
        schedule.apply_due(clock.get(), states, late=False)
