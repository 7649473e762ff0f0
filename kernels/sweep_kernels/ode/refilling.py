"""The Taylor method's kernel, in which a lane takes the next point as soon as it has finished one.

Points of a wide study differ tenfold in their steps, so lanes that waited for the slowest would mostly idle.
The kernel is therefore one round of a loop. In a round, all lanes step until one of them stops: at an event,
a switch in time, or the end of its run. The lanes that have stopped are dealt with, and the others go on.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from sweep_kernels.codegen.builder import Variable
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.conclusion import conclude
from sweep_kernels.ode.dense_readings import DenseReadings, reads_within_steps
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.integrator import Method, Timetable, state_space
from sweep_kernels.ode.run import Recording, Run
from sweep_kernels.ode.step_control.adaptive import Tightening
from sweep_kernels.ode.step_control.taylor_steps import TaylorSteps
from sweep_kernels.ode.steppers.taylor import SIXTEEN_TERMS, TWELVE_TERMS, expansion_work
from sweep_kernels.simulation.problem import END, TIME_COUNT, TIMES, Problem
from sweep_kernels.simulation.time_switches import resolution
from sweep_kernels.symbolic.expr import INF, NAN, Expr, where
from sweep_kernels.symbolic.functions import entry, larger

# A series with more operations is compiled as loops. Written out it would run faster, and take seconds more
# to compile.
_MOST_WRITTEN_OUT = 8000
# From here down, sixteen terms are faster than twelve. At 1e-8 they take half the steps, at a quarter more
# each. At loose tolerances stability limits the step, and more terms hardly lengthen it.
_TIGHT_TOLERANCE = 1e-6
_CHECK_COST = 2  # half as much again for the check, and as much for terms that do not fit in the registers
_CONTROL_COST, _CONTROL_COST_A_STATE = 200, 40  # operations in each step, whose latency counts as work too


@dataclass(frozen=True)
class TaylorMethod(Method):
    control: TaylorSteps

    # A local tolerance ten times tighter costs a quarter more steps, and a second pass twice as many.
    tightening = Tightening(first_fraction=2.0**-7, loosest=2e-6, tightest=1e-18, factors=(1e-5, 3e-2))

    def at_tolerance(self, tolerance: float) -> TaylorMethod:
        formula = SIXTEEN_TERMS if tolerance <= _TIGHT_TOLERANCE else TWELVE_TERMS
        return dataclasses.replace(self, control=dataclasses.replace(self.control, formula=formula))

    def order(self, problem: Problem) -> int:
        return self.control.formula.order

    def step_cost(self, problem: Problem) -> float:
        control = _CONTROL_COST + _CONTROL_COST_A_STATE * len(problem.moving_positions)
        return _CHECK_COST * expansion_work(problem, self.order(problem)) + control

    def kernel(self, problem: Problem, recording: Recording) -> Kernel:
        if not problem.in_memory and expansion_work(problem, TWELVE_TERMS.order) > _MOST_WRITTEN_OUT:
            problem = dataclasses.replace(problem, in_memory=True)
        space = state_space(self.title(recording), problem, refills=True, is_lone=recording.is_lone)
        run = (CheckedRun if recording.checked else Run)(space, recording, 1)
        _Round(run, self.control, reads_within_steps(problem, recording)).emit()
        return space.build.finish()


class _Round:
    def __init__(self, run: Run, control: TaylorSteps, is_dense: bool) -> None:
        self._run, self._control, build = run, control, run.build
        self._timetable = timetable = Timetable(run, landmarks=False, stops_to_read=not is_dense)
        # The clock is NaN once a lane has given up. The row counts the times that have been recorded.
        start = run.space.problem.start
        self._clock, self._row, self._segments = (
            Variable(build.carried(stem, [first]))
            for stem, first in (("t", start), ("row", 0), ("segments", 0))
        )
        self._dense = (
            DenseReadings(run, timetable.schedule, timetable.triggers, self._row) if is_dense else None
        )
        if timetable.has_segments:
            # A new point begins with an empty segment, so that it meets the events at time 0 like any others.
            self._start, self._stop, self._is_new = (
                Variable(build.carried(stem, [first]))
                for stem, first in (("start", start), ("stop", start), ("new", 0))
            )

    def emit(self) -> None:
        run, build, clock = self._run, self._run.build, self._clock
        problem, start, stop = self._segment()

        def has_stopped() -> Expr:
            return ~((clock.get() < stop) & run.can_go_on())

        all_under_way = build.variable("all_under_way", 1)
        with build.repeat(INF):
            with build.when(has_stopped()):
                all_under_way.set(0, masked=False)
            build.break_unless(all_under_way.get())
            self._control.step(
                run, problem, clock, start, stop, self._dense.take if self._dense else _nothing
            )
        with build.when(has_stopped()):
            clock.set(where((clock.get() >= stop) | run.watch.has_cut, clock.get(), NAN))
            if self._timetable.has_segments:
                for count in (run.work, self._segments):
                    count.set(count.get() + (clock.get() > 0))
                self._timetable.arrive(clock)
                self._is_new.set(1)
            self._record()
        is_done = self._row.get() >= TIME_COUNT
        with build.when(is_done):
            conclude(run, clock.get() >= END, self._timetable.triggers)
            build.output("segments", [self._segments.get()])
        build.release(is_done)

    def _segment(self) -> tuple[Problem, Expr, Expr]:
        """The smooth problem that each lane follows in this round, with the start and end of its segment."""
        run, build, problem = self._run, self._run.build, self._run.space.problem
        target = END if self._dense else entry(TIMES, self._row.get())
        if not self._timetable.has_segments:
            with build.when(build.fresh):
                run.visit(problem, problem.start)
            return problem, problem.start, target
        is_new, schedule = self._is_new.get(), self._timetable.schedule
        with build.when(is_new):
            schedule.after_recording(self._clock.get())
            self._start.set(self._clock.get())
            self._is_new.set(0)
        start = run.fine.at(self._start.get())
        with build.when(is_new):
            smooth, stop = schedule.next_segment(
                start, run.fine.watched(problem), target, run.work, landmarks=False
            )
            self._stop.set(stop)
            run.visit(smooth, start.time)
        return smooth, start.time, self._stop.get()

    def _record(self) -> None:
        """Records each time that the lane has reached; or all that are left, as NaN, if it has given up."""
        run, clock, row = self._run, self._clock, self._row

        def is_due() -> Expr:
            time = entry(TIMES, row.get())
            return (row.get() < TIME_COUNT) & ~(time > clock.get() + resolution(time))

        with run.build.repeat_while(is_due, INF):
            time = entry(TIMES, row.get())
            clock.set(larger(time, clock.get()))
            run.record(row.get(), time, clock.get() >= time)
            row.set(row.get() + 1)


def _nothing(*_: object) -> None:
    """What follows a step where no reading lies within one."""
