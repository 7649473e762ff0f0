"""Fixed-step Runge-Kutta methods: a tableau as data, over one emitter."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

from sweep_kernels.expr import Expr, where
from sweep_kernels.functions import ceil, larger, smaller
from sweep_kernels.graph import operation_count
from sweep_kernels.ode.problem import LEAD_IN, STEP, Problem
from sweep_kernels.ode.run import Run, combine
from sweep_kernels.ode.solutions import Solution, Step


@dataclass(frozen=True)
class RungeKutta:
    name: str
    gain: float  # the gap to a solution with twice the step, in units of the error; at most 2^order - 1
    a: tuple[tuple[float, ...], ...]  # for the second stage onwards
    b: tuple[float, ...]

    def step_work(self, problem: Problem) -> int:
        rates = operation_count(problem.rates, [problem.time, *problem.moving])
        weights = sum(weight != 0 for row in (*self.a, self.b) for weight in row)
        return len(self.b) * rates + weights * len(problem.moving)

    def advance(self, run: Run, problem: Problem, start: Expr, stop: Expr) -> Expr:
        turn = smaller(larger(LEAD_IN, start), stop)
        with run.build.repeat(2) as past_lead_in:
            span = where(past_lead_in, turn, start), where(past_lead_in, stop, turn)
            self._cover(run, problem, *span, longest=where(past_lead_in, STEP, 0.5 * STEP))
        return stop

    def _cover(self, run: Run, problem: Problem, start: Expr, stop: Expr, *, longest: Expr) -> None:
        """Takes equal steps: an even number of them when checking."""
        build, solutions = run.build, run.solutions
        parts = len(solutions.all)
        # The margin keeps 1/0.1 from becoming eleven steps.
        strides = ceil((stop - start) / (parts * longest) * (1 - 1e-12))
        count, stride = build.keep("h", [where(build.active, strides, 0), (stop - start) / strides])
        with build.repeat(count) as i, build.only(i < count) if run.lanes_differ else nullcontext():
            time = start + i * stride
            for part in range(parts):
                self._step(run, problem, solutions.fine, time + part / parts * stride, stride * (1 / parts))
            if solutions.coarse is not None:
                build.comment("The check: one step across the last two")
                self._step(run, problem, solutions.coarse, time, stride)
            solutions.note_range(problem, time + stride)

    def _step(self, run: Run, problem: Problem, solution: Solution, time: Expr, h: Expr) -> None:
        y = solution.states.get()
        slopes: list[Sequence[Expr]] = []
        after = y
        for row, share in zip(((), *self.a), self.b, strict=True):
            run.build.comment(f"Stage {len(slopes) + 1} of {self.name}")
            stage = run.build.keep("stage", combine(y, [h * weight for weight in row], slopes))
            slopes.append(run.build.keep("k", problem.at(problem.rates, time + sum(row) * h, stage)))
            # Summing as the stages go frees their registers early.
            after = run.build.keep("sum", combine(after, [h * share], slopes[-1:]))
        last = problem.at(problem.rates, time + h, after)
        solution.accept(problem, time, h, y, Step(after, ([h * k for k in slopes[0]], [h * k for k in last])))


@dataclass(frozen=True)
class Stepping:
    """A method with its longest step, which is halved up to the time `lead_in`."""

    method: RungeKutta
    step: float
    lead_in: float = 0.0

    @classmethod
    def graded(cls, method: RungeKutta, step: float) -> Stepping:
        """A run starts with its fastest transients: four half steps there can cut the error tenfold."""
        return cls(method, step, lead_in=2 * step)
