"""The Taylor method's kernel, in which a lane takes the next point as soon as it has finished one.

Points of a wide study differ tenfold in their steps, so lanes that waited for the slowest would mostly idle.
"""

from __future__ import annotations

from dataclasses import dataclass

from sweep_kernels.codegen.builder import Builder, Variable
from sweep_kernels.codegen.kernel import Kernel
from sweep_kernels.ode.conclusion import conclude
from sweep_kernels.ode.error_estimate.richardson import CheckedRun
from sweep_kernels.ode.integrator import Method
from sweep_kernels.ode.run import Recording, Run
from sweep_kernels.ode.step_control.taylor_steps import SeriesSteps
from sweep_kernels.simulation.problem import END, TIME_COUNT, TIMES, WORK_LIMIT, Problem
from sweep_kernels.simulation.state_space.registers import RegisterSpace
from sweep_kernels.simulation.time_switches import Segment
from sweep_kernels.symbolic.expr import NAN, ZERO, Expr, where
from sweep_kernels.symbolic.functions import entry


@dataclass(frozen=True)
class RefillingMethod(Method):
    """With events or switches in time, its lanes stay together from one to the next as in any method."""

    control: SeriesSteps

    def kernel(self, problem: Problem, recording: Recording) -> Kernel:
        roots = problem.rates + (problem.observed if recording.observers else ())
        has_switches = Segment(problem, roots, ZERO, problem.initial, landmarks=False).can_end
        if problem.jumps or problem.conditions or has_switches:
            return super().kernel(problem, recording)
        title = f"Integrates by {self.name}{', with an error estimate' if recording.checked else ''}."
        build = Builder(title, flush_subnormals=True, refills=True)
        run = (CheckedRun if recording.checked else Run)(RegisterSpace(build, problem), recording, 1)
        self._round(run, problem)
        return build.finish()

    def _round(self, run: Run, problem: Problem) -> None:
        """Steps until some lane reaches a recorded time, and deals with the lanes that have."""
        build = run.build
        clock, row = (Variable(build.carried(stem, [0])) for stem in ("t", "row"))
        with build.when(build.fresh):
            run.visit(problem, ZERO)
        target = entry(TIMES, row.get())

        def has_stopped() -> Expr:
            return ~((clock.get() < target) & run.can_go_on())

        all_under_way = build.variable("all_under_way", 1)
        with build.repeat(WORK_LIMIT):
            with build.when(has_stopped()):
                all_under_way.set(0, masked=False)
            build.break_unless(all_under_way.get())
            self.control.step(run, problem, clock, ZERO, target)
        with build.when(has_stopped()):
            clock.set(where(clock.get() >= target, target, NAN))
            run.record(row.get(), target, clock.get() >= target)
            row.set(row.get() + 1)
        with build.when(row.get() >= TIME_COUNT):
            conclude(run, clock.get() >= END)
        build.release(row.get() >= TIME_COUNT)
