"""Explicit Runge-Kutta steps in memory, with the rates compiled once and folded into each update."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from sweep_kernels.arrays.loops import Update
from sweep_kernels.codegen.builder import Array
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.steppers.base import Step, StepRequest, TakeStep
from sweep_kernels.ode.steppers.runge_kutta import RungeKutta
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector
from sweep_kernels.simulation.state_space.memory import MemorySpace, rates_work
from sweep_kernels.symbolic.expr import ZERO, Expr, total

_MOST_COMPILED_TWICE = 300  # assignments; a second copy of the rates spares the last stage a pass over memory
ACCESS_WORK = 2  # of reading or writing one state, in multiplications


@dataclass(frozen=True)
class LoopedRungeKutta(RungeKutta):
    @property
    def _needs_only_the_last_slope(self) -> bool:
        a, b = self.tableau.a, self.tableau.b
        return not any(any(row[:-1]) for row in a) and sum(a[-1]) == 1 and b[-1] != 0

    def step_work(self, problem: Problem) -> int:
        terms = sum(weight != 0 for row in (*self.tableau.a, self.tableau.b) for weight in row)
        accesses = 4 * self.stages + (0 if self._needs_only_the_last_slope else terms + self.stages)
        return self.stages * rates_work(problem) + ACCESS_WORK * accesses * problem.size

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        assert isinstance(space, MemorySpace)
        rows = [space.build.scratch(space.size) for _ in range(self.stages + 1)]
        step = self._through_states if self._needs_only_the_last_slope else self._through_slopes
        return functools.partial(step, space, problem, rows)

    def _through_states(
        self, space: MemorySpace, problem: Problem, rows: list[Array], request: StepRequest
    ) -> Step:
        """A step that forms no slope: the result is put together from the stages (Shu and Osher, 1988)."""
        a, b, time, h = self.tableau.a, self.tableau.b, request.time, request.length
        y, stages = space.in_rows(request.states), rows[: len(a)]
        nodes = [sum(row) for row in ((), *a)]
        for n, (row, node, before, stage) in enumerate(zip(a, nodes, [y, *stages], stages, strict=False)):
            space.euler(
                problem.rates,
                Moment(time + node * h, before),
                Update(row[-1] * h, y),
                stage,
                backwards=n % 2 == 1,
            )
        base, after = rows[-2], y if request.into is y else rows[-1]
        fractions = [fraction / row[-1] for fraction, row in zip(b, a, strict=False)]
        update = Update(b[-1] * h, y, tuple(zip(fractions, stages, strict=True)))
        if len(space.plan_and_arguments(problem.rates)[0].assignments) > _MOST_COMPILED_TWICE:
            for i in space.each(space.size):
                base[i] = update.applied(i, ZERO)
            update = Update(update.factor, base)
        space.euler(problem.rates, Moment(time + h, stages[-1]), update, after, backwards=len(a) % 2 == 1)
        first = Computed(lambda i: (stages[0][i] - y[i]) * (1 / a[0][-1]))
        if request.needs_slopes:
            space.euler(problem.rates, Moment(time + h, after), Update(h, space.zeros), base)
        return Step(Interpolant(time, h, (y, after), (first, base)))

    def _through_slopes(
        self, space: MemorySpace, problem: Problem, rows: list[Array], request: StepRequest
    ) -> Step:
        time, h, y = request.time, request.length, space.in_rows(request.states)
        *slopes, stage = rows
        space.euler(problem.rates, Moment(time, y), Update(h, space.zeros), slopes[0])
        for row, slope in zip(self.tableau.a, slopes[1:], strict=True):
            for i in space.each(space.size):
                stage[i] = y[i] + weighted(row, slopes, i)
            space.euler(problem.rates, Moment(time + sum(row) * h, stage), Update(h, space.zeros), slope)
        after = y if request.into is y else stage
        for i in space.each(space.size):
            after[i] = y[i] + weighted(self.tableau.b, slopes, i)
        if request.needs_slopes:
            space.euler(problem.rates, Moment(time + h, after), Update(h, space.zeros), slopes[-1])
        return Step(Interpolant(time, h, (y, after), (slopes[0], slopes[-1])))


def weighted(weights: Sequence[float], vectors: Sequence[Vector], position: Position) -> Expr:
    """One entry of a weighted sum of vectors."""
    pairs = zip(weights, vectors, strict=False)
    return total(weight * vector[position] if weight else ZERO for weight, vector in pairs)
