"""The Taylor series of the solution, which is both the step and its dense output.

The terms come from the equations by automatic differentiation (Jorba and Zou, 2005, A software package for
the numerical integration of ODEs by means of high-order Taylor methods). For a state in registers they are
written out, and for one in memory they are loops. The last terms are weighted, which trades a little accuracy
for a larger region of stability. `python -m benchmarks.taylor_weights` derives the weights.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeAlias

from sweep_kernels.arrays.taylor_loops import LoopedSeries
from sweep_kernels.arrays.taylor_plan import taylor_plan
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.simulation.problem import Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector
from sweep_kernels.simulation.state_space.memory import with_arguments
from sweep_kernels.symbolic.expr import ONE, Expr, symbol
from sweep_kernels.symbolic.functions import polynomial
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import size_of
from sweep_kernels.symbolic.taylor_coefficients import Series, cheapest_rates, series_work, solution_series

Terms: TypeAlias = Sequence[Expr]  # of one polynomial, the constant first
Group: TypeAlias = tuple[Expr, ...]  # expressions whose elements are counted through as one vector

_UNIT = symbol("(unit)")


@dataclass(frozen=True)
class Formula:
    """The weight of each term in a step, and in the shorter series of its check.

    A step is stable while it is at most `reach` over the fastest rate of decay. The check is stable wherever
    the step is. Its difference from the stored solution needs few digits, so it has fewer terms.
    """

    weights: tuple[float, ...]
    check_weights: tuple[float, ...]
    reach: float

    @property
    def order(self) -> int:
        return len(self.weights) - 1

    @property
    def left_out(self) -> list[float]:
        """The part of each term that its weight leaves out, as a multiple of the weighted term."""
        return [(1 - weight) / weight for weight in self.weights]


# With all weights 1 the reach would be 5.8, and on most epidemics that is what limits the step.
TWELVE_TERMS = Formula(
    (*[1] * 9, 0.99804847, 0.96865841, 0.7502417, 0.29641454),
    (*[1] * 5, 0.98551617, 0.87547345, 0.61178635, 0.28303961, 0.06287444),
    reach=10,
)
SIXTEEN_TERMS = Formula(
    (*[1] * 13, 0.99936297, 0.98371503, 0.81301915, 0.36073051),
    (*[1] * 6, 0.95955369, 0.80245851, 0.51729238, 0.21964328, 0.04500338),
    reach=11,
)


class Polynomials(Protocol):
    """One polynomial for each position of a vector."""

    def __getitem__(self, position: Position, /) -> Terms: ...


@dataclass(frozen=True)
class ComputedPolynomials:
    """Polynomials whose terms are read or worked out when they are asked for."""

    terms: Callable[[Position], Terms]

    def __getitem__(self, position: Position) -> Terms:
        return self.terms(position)


class Expansion(Protocol):
    """The weighted series of one solution about a moment, in powers of the time since then over a unit."""

    @property
    def start(self) -> Moment: ...

    @property
    def states(self) -> Polynomials: ...

    def of(self, group: Group, /) -> Polynomials:
        """The series of one of the groups that were to be followed. Its jumps and kinks are frozen."""


class Expand(Protocol):
    def __call__(self, start: Moment, unit: Expr, order: int, modes: Mapping[Expr, Expr], /) -> Expansion:
        """Emits the series about `start`, up to `order`.

        A `unit` near the step keeps every term within the range of floating-point numbers. `modes` has the
        values of the symbols that say whether the states slide along a surface.
        """


def expander(
    space: StateSpace, problem: Problem, formula: Formula, followed: Sequence[Group], modes: Sequence[Expr]
) -> Expand:
    """What emits the series of `problem`, and of the `followed` expressions of its time and states."""
    if problem.in_memory:
        return _InMemory(space, problem, formula, followed, modes).expand
    return functools.partial(WrittenOut, problem, formula)


def expansion_work(problem: Problem, order: int) -> float:
    """About the number of operations in one series, and in summing it."""
    if problem.in_memory:
        plan = taylor_plan(problem.time, problem.states, problem.rates, (), (), problem.data)
        work: float = plan.work(order)
    else:
        work = series_work(problem.rates, [problem.time, *problem.moving], order)
    return work + order * len(problem.moving_positions)


@dataclass(frozen=True)
class WrittenOut:
    """The expansion of a state in registers."""

    problem: Problem
    formula: Formula
    start: Moment
    unit: Expr
    order: int
    modes: Mapping[Expr, Expr] = field(default_factory=dict)

    @functools.cached_property
    def states(self) -> list[Terms]:
        return self.of(self.problem.states)

    def of(self, group: Group) -> list[Terms]:
        problem, weights = self.problem, self.formula.weights[: self.order + 1]
        series = _series(problem, self.formula.order)
        place = {state: self.start.states[i] for i, state in enumerate(problem.states)}
        terms = [weight * term for k, weight in enumerate(weights) for term in series.coefficient(group, k)]
        terms = substitute(terms, {problem.time: self.start.time, _UNIT: self.unit, **place, **self.modes})
        return [terms[i :: len(group)] for i in range(len(group))]


@functools.lru_cache(maxsize=16)
def _series(problem: Problem, order: int) -> Series:
    rates = cheapest_rates(problem.time, problem.states, problem.rates)
    return solution_series(problem.time, problem.states, rates, _UNIT, order)


class _InMemory:
    """Compiles the loops once, for every solution."""

    def __init__(
        self,
        space: StateSpace,
        problem: Problem,
        formula: Formula,
        followed: Sequence[Group],
        modes: Sequence[Expr],
    ) -> None:
        self._space, self._formula, self._modes, count = space, formula, modes, len(problem.rates)
        closed, self._values = with_arguments([*problem.rates, *(one for group in followed for one in group)])
        arguments = (*self._values, *modes)
        self._plan = taylor_plan(
            problem.time, problem.states, closed[:count], closed[count:], arguments, problem.data
        )
        self._loops = LoopedSeries(space.build, self._plan)
        self._rows, row = {}, space.size + 1  # in a layer, after the states and the time
        for group in followed:
            self._rows[group], row = row, row + size_of(group)

    def expand(self, start: Moment, unit: Expr, order: int, modes: Mapping[Expr, Expr]) -> Expansion:
        space, layer, weights = self._space, self._plan.layer, self._formula.weights
        layers = space.build.scratch((order + 1) * layer)
        with space.build.unmasked():
            for i in space.across(space.size):
                layers[i] = start.states[i]
            layers[space.size] = start.time
        self._loops.expand(
            layers, [*self._values.values(), *map(modes.__getitem__, self._modes)], unit, order
        )

        def from_row(row: int) -> Polynomials:
            return ComputedPolynomials(
                lambda i: [weights[k] * layers[i + (row + k * layer)] for k in range(order + 1)]
            )

        return _Layers(Moment(start.time, layers), from_row(0), lambda group: from_row(self._rows[group]))


@dataclass(frozen=True)
class _Layers:
    start: Moment
    states: Polynomials
    series_of: Callable[[Group], Polynomials]

    def of(self, group: Group) -> Polynomials:
        return self.series_of(group)


@dataclass(frozen=True)
class Polynomial(Interpolant):
    """A step along the series `terms`, which is `units` of their unit long."""

    terms: Polynomials
    units: Expr

    is_cubic = False

    def coefficients(self, position: Position) -> Sequence[Expr]:
        terms, powers = self.terms[position], [ONE]
        for _ in terms[1:]:
            powers.append(powers[-1] * self.units)
        return [term * power for term, power in zip(terms, powers, strict=True)]

    def at(self, fraction: Expr) -> Moment:
        states = Computed(lambda i: polynomial(fraction * self.units, self.terms[i]))
        return Moment(self.time + fraction * self.length, states)

    def scaled_slopes_at(self, fraction: Expr) -> Vector:
        return Computed(lambda i: self.units * polynomial(fraction * self.units, derivative(self.terms[i])))


def step_along(terms: Polynomials, start: Moment, length: Expr, units: Expr) -> Polynomial:
    """The step of this `length` from `start`, which is so many `units` of the series."""
    stop = Computed(lambda i: polynomial(units, terms[i]))
    first = Computed(lambda i: units * terms[i][1])
    last = Computed(lambda i: units * polynomial(units, derivative(terms[i])))
    return Polynomial(start.time, length, (start.states, stop), (first, last), terms, units)


def derivative(terms: Terms) -> Terms:
    return [k * term for k, term in enumerate(terms)][1:]
