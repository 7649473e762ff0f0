"""Taylor's series of the solution, which is both the step and its dense output."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.steppers.base import Step, StepRequest, TakeStep
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector
from sweep_kernels.symbolic.expr import ONE, Expr, symbol
from sweep_kernels.symbolic.functions import polynomial
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.taylor_coefficients import Series, cheapest_rates, series_work, solution_series

Terms: TypeAlias = Sequence[Expr]  # of one polynomial, the constant first

ORDER = 12
# The plain sum damps real modes up to 5.8 times the reciprocal of the step. On most epidemics that is what
# limits the step. These weights stretch it to 10 at little cost in accuracy. They solve a linear programme:
# the least relative error against exp(z) for |z| <= 1.6, with a modulus of at most 0.9 around [-10, -2].
WEIGHTS = (*[1] * 9, 0.99833332, 0.97058519, 0.74878628, 0.29250071)

_UNIT = symbol("(unit)")


@dataclass(frozen=True)
class Taylor:
    """The weighted series, as a stepper. Under `SeriesSteps` it chooses its own steps."""

    order = ORDER
    stages = 1
    richardson_factor = 1

    def step_work(self, problem: Problem) -> int:
        return series_work(problem.time, problem.states, _rates(problem), self.order) + self.order * len(
            problem.moving
        )

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        def take_step(request: StepRequest) -> Step:
            series = Expansion(problem, Moment(request.time, request.states), request.length)
            return Step(step_along(series.states, request.time, request.length, ONE))

        return take_step


@dataclass(frozen=True)
class Expansion:
    """The series of one solution about `start`, in powers of the time since then over `unit`."""

    problem: Problem
    start: Moment
    unit: Expr
    modes: Mapping[Expr, Expr] = field(default_factory=dict)  # the values of other symbols in the rates

    @functools.cached_property
    def states(self) -> list[Terms]:
        return self.of(self.problem.states)

    def of(self, expressions: Sequence[Expr], order: int = ORDER) -> list[Terms]:
        """The weighted series of expressions of the time and the states."""
        problem, series = self.problem, _series(self.problem)
        place = {state: self.start.states[i] for i, state in enumerate(problem.states)}
        terms = [WEIGHTS[k] * term for k in range(order + 1) for term in series.coefficient(expressions, k)]
        terms = substitute(terms, {problem.time: self.start.time, _UNIT: self.unit, **place, **self.modes})
        return [terms[i :: len(expressions)] for i in range(len(expressions))]


@dataclass(frozen=True)
class Polynomial(Interpolant):
    """A step along the series `terms`, which is `units` of their unit long."""

    terms: Sequence[Terms]
    units: Expr

    is_cubic = False

    def coefficients(self, position: Position) -> Sequence[Expr]:
        powers = [ONE]
        for _ in self.terms[position][1:]:
            powers.append(powers[-1] * self.units)
        return [term * power for term, power in zip(self.terms[position], powers, strict=True)]

    def at(self, fraction: Expr) -> Moment:
        states = Computed(lambda i: polynomial(fraction * self.units, self.terms[i]))
        return Moment(self.time + fraction * self.length, states)

    def scaled_slopes_at(self, fraction: Expr) -> Vector:
        return Computed(lambda i: self.units * polynomial(fraction * self.units, derivative(self.terms[i])))


def step_along(terms: Sequence[Terms], time: Expr, length: Expr, units: Expr) -> Polynomial:
    ends = [series[0] for series in terms], [polynomial(units, series) for series in terms]
    first = Computed(lambda i: units * terms[i][1])
    last = Computed(lambda i: units * polynomial(units, derivative(terms[i])))
    return Polynomial(time, length, ends, (first, last), terms, units)


def derivative(terms: Terms) -> Terms:
    return [k * term for k, term in enumerate(terms)][1:]


def _rates(problem: Problem) -> tuple[Expr, ...]:
    return cheapest_rates(problem.time, problem.states, problem.rates)


@functools.lru_cache(maxsize=16)
def _series(problem: Problem) -> Series:
    return solution_series(problem.time, problem.states, _rates(problem), _UNIT, ORDER)
