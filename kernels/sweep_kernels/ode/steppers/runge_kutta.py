"""Explicit Runge-Kutta steps in registers, with the rates substituted into each stage."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.problem import Problem
from sweep_kernels.ode.state_space.base import Computed, Moment, StateSpace, Vector
from sweep_kernels.ode.state_space.registers import listed
from sweep_kernels.ode.steppers.base import Step, StepRequest, TakeStep, combine
from sweep_kernels.ode.steppers.tableaux import Tableau
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.regrouping import add_scaled, fused_count, regroup

_H = symbol("(h)")


@dataclass(frozen=True)
class RungeKutta:
    tableau: Tableau

    @property
    def order(self) -> int:
        return self.tableau.order

    @property
    def stages(self) -> int:
        return len(self.tableau.b)

    @property
    def richardson_factor(self) -> float:
        return self.tableau.richardson_factor

    def step_work(self, problem: Problem) -> int:
        problem = regrouped(problem)
        return _work(problem, _cheapest_step(self.tableau, problem))

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        return functools.partial(self._step, space, regrouped(problem))

    def _step(self, space: StateSpace, problem: Problem, request: StepRequest) -> Step:
        time, h, size = request.time, request.length, space.size
        y = listed(request.states, size)
        place = {_H: h, problem.time: time, **dict(zip(problem.states, y, strict=True))}
        values = substitute([x for stage in _cheapest_step(self.tableau, problem) for x in stage], place)
        for i in range(self.stages):
            space.build.comment(f"Stage {i + 1}")
            after = space.build.keep("stage", values[i * size : (i + 1) * size])

        def scaled_slopes(moment: Moment) -> Vector:
            rates = functools.cache(lambda: space.at(problem.rates, moment))  # most steps never need them
            return Computed(lambda i: h * rates()[i])

        slopes = scaled_slopes(Moment(time, y)), scaled_slopes(Moment(time + h, after))
        return Step(Interpolant(time, h, (y, after), slopes))


@functools.lru_cache(maxsize=16)
def regrouped(problem: Problem) -> Problem:
    """The problem with its rates in their cheapest form."""
    return problem.replace(regroup(problem.rates, [problem.time, *problem.moving]), problem.observed)


def _work(problem: Problem, stages: list[list[Expr]]) -> int:
    return fused_count(stages[-1], [problem.time, *problem.moving])


@functools.lru_cache(maxsize=16)
def _cheapest_step(method: Tableau, problem: Problem) -> list[list[Expr]]:
    """The states that each stage leads to, the last being the step's result, for a step of `_H`."""
    forms = [_through_slopes(method, problem)]
    if not any(any(row[:-1]) for row in method.a):
        forms.append(_through_states(method, problem))
    return min(forms, key=lambda stages: _work(problem, stages))


def _through_slopes(method: Tableau, problem: Problem) -> list[list[Expr]]:
    stages, slopes = [list(problem.states)], []
    for before, row in zip(((), *method.a), (*method.a, method.b), strict=True):
        slopes.append(problem.at(problem.rates, problem.time + sum(before) * _H, stages[-1]))
        stages.append(combine(problem.states, [_H * weight for weight in row], slopes))
    return stages[1:]


def _through_states(method: Tableau, problem: Problem) -> list[list[Expr]]:
    """Where each stage needs only the last slope, no slope need be formed (as in Shu and Osher, 1988).

    The step goes into the rates' coefficients, and the result is put together from the stages.
    """
    y, stages = problem.states, [list(problem.states)]
    bases = [symbol(f"(base {i})") for i in range(len(y))]

    def euler(base: tuple[Expr, ...] | list[Expr], weight: float, node: float) -> list[Expr]:
        moved = add_scaled(bases, _H * weight, problem.rates, [problem.time, *problem.moving])
        place = dict(zip([*bases, *y], [*base, *stages[-1]], strict=True))
        return substitute(moved, {problem.time: problem.time + node * _H, **place})

    nodes = [sum(row) for row in ((), *method.a)]
    for row, node in zip(method.a, nodes, strict=False):
        stages.append(euler(y, row[-1], node))
    shares = [share / row[-1] for share, row in zip(method.b, method.a, strict=False)]
    # In this order, RK4's sum is exactly zero for a state that does not move.
    terms = sorted(zip([share / shares[0] for share in shares], stages[1:], strict=True), key=lambda t: t[0])
    weights, vectors = zip(*terms, strict=True)
    change = combine([ZERO] * len(y), [*weights, -sum(weights)], [*vectors, y])
    base = [
        s if rate is ZERO else s + shares[0] * c for s, c, rate in zip(y, change, problem.rates, strict=True)
    ]
    return [*stages[1:], euler(base, method.b[-1], nodes[-1])]
