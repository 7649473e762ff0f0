"""Rosenbrock-W steps in memory, for large stiff problems. They keep their order with any Jacobian.

The form is that of `rosenbrock.py`, with the derivative by time left out.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from sweep_kernels.arrays.loops import LoopedFunction, Update
from sweep_kernels.arrays.planning import Region
from sweep_kernels.arrays.sparse_jacobian import feeds_back, sparse_jacobian
from sweep_kernels.arrays.sparse_lu import SparseLU
from sweep_kernels.codegen.builder import Array
from sweep_kernels.guards.growth import FRACTION_OF_CHANGE
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.events.switching_surfaces import defect_crossing, norm_over_crossing
from sweep_kernels.ode.steppers.base import Step, StepRequest, TakeStep
from sweep_kernels.ode.steppers.looped_runge_kutta import ACCESS_WORK, weighted
from sweep_kernels.simulation.problem import LOCAL_TOLERANCE, TINY, Problem
from sweep_kernels.simulation.state_space.base import Computed, Moment, Position, StateSpace, Vector
from sweep_kernels.simulation.state_space.memory import MemorySpace, rates_work
from sweep_kernels.symbolic.expr import INF, ONE, ZERO, Expr, where
from sweep_kernels.symbolic.functions import equal, larger, maximum

_ROUNDING = 1e-13  # the noise in an error estimate, as a fraction of the terms that make up a rate
_FADED_FRACTION = 1e-3  # times the local tolerance and its highest value: where a fading state stops counting
_ACCESSES_A_STATE = 150  # in one step's factorisation, solves and sums, on a typical model


@dataclass(frozen=True)
class SparseRosenbrock:
    """The coefficients are in their published form: `alpha` and `gamma` hold the rows below the diagonal."""

    order: int
    richardson_factor: float
    diagonal: float
    alpha: tuple[tuple[float, ...], ...]
    gamma: tuple[tuple[float, ...], ...]
    b: tuple[float, ...]
    embedded: tuple[float, ...]

    @property
    def stages(self) -> int:
        return len(self.b)

    def step_work(self, problem: Problem) -> int:
        return (self.stages + 3) * rates_work(problem) + ACCESS_WORK * _ACCESSES_A_STATE * problem.size

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        assert isinstance(space, MemorySpace)
        return _Steps(self, space, problem).take

    @functools.cached_property
    def transformed(self) -> tuple[list[list[float]], list[list[float]], list[float], list[float]]:
        """a, c, and the weights of the result and of its error, for stages that need no product with J."""
        alpha, gamma = (
            np.array([[*row, *[0] * (self.stages - len(row))] for row in ((), *rows)])
            for rows in (self.alpha, self.gamma)
        )
        inverse = np.linalg.inv(gamma + self.diagonal * np.eye(self.stages))
        weights, errors = self.b @ inverse, np.subtract(self.b, self.embedded) @ inverse
        return (
            np.tril(alpha @ inverse, -1).tolist(),
            np.tril(-inverse, -1).tolist(),
            weights.tolist(),
            errors.tolist(),
        )


class _LinearSystem:
    """The system (shift I - J) x = b, with its diagonal as `damping` and the size of each rate's `terms`."""

    def __init__(self, space: MemorySpace, problem: Problem) -> None:
        self._space, build = space, space.build
        plan, self._arguments = space.plan_and_arguments(problem.rates)
        self._jacobian = jacobian = sparse_jacobian(plan)
        self._derive = LoopedFunction(build, jacobian.plan)
        self._derivatives = build.scratch(jacobian.plan.sizes[Region.RESULT])
        self._lu, self._rank = SparseLU(build, jacobian.elimination), build.table(jacobian.elimination.rank)
        self.terms, self.damping = build.scratch(space.size), build.scratch(space.size)

    def factorise(self, moment: Moment, shift: Expr) -> None:
        space, build, jacobian, entries = self._space, self._space.build, self._jacobian, self._lu.entries
        pattern, states = jacobian.elimination, space.in_rows(moment.states)
        self._derive([moment.time, *self._arguments], [states], self._derivatives)
        for at in space.each(len(pattern.rows)):
            entries[at] = ZERO
        table = build.table(np.stack([jacobian.sources, pattern.places(jacobian.rows, jacobian.columns)], 1))
        for at in space.each(len(jacobian.sources)):
            source, place = table.read(2 * at, 2)
            entries[place] = entries[place] - self._derivatives[source]
        diagonal = build.table(pattern.places(*[np.arange(len(pattern.rank))] * 2))
        for i in space.each(space.size):
            place = diagonal[i]
            self.damping[i], self.terms[i] = shift + abs(entries[place]), ZERO
            entries[place] = entries[place] + shift
        for i in space.each(range(space.size, len(pattern.rank))):
            entries[diagonal[i]] = 1
        direct = (jacobian.rows < space.size) & (jacobian.columns < space.size)
        table = build.table(np.stack([jacobian.sources, jacobian.rows, jacobian.columns], 1)[direct])
        for at in space.each(int(direct.sum())):
            source, row, column = table.read(3 * at, 3)
            self.terms[row] = self.terms[row] + abs(self._derivatives[source] * states[column])
        self._lu.factorise()

    def solve(self, right_side: Vector, into: Array) -> None:
        space, x, rank = self._space, self._lu.unknowns, self._rank
        for i in space.each(space.size):
            x[rank[i]] = right_side[i]
        for i in space.each(range(space.size, len(self._jacobian.elimination.rank))):
            x[rank[i]] = ZERO
        self._lu.solve()
        for i in space.each(space.size):
            into[i] = x[rank[i]]


class _Steps:
    def __init__(self, method: SparseRosenbrock, space: MemorySpace, problem: Problem) -> None:
        self._method, self._space, self._problem, build = method, space, problem, space.build
        self._system = _LinearSystem(space, problem)
        *self._k, self._stage, self._rates = (build.scratch(space.size) for _ in range(method.stages + 2))
        self._ends = build.scratch(space.size), build.scratch(space.size)
        self._highest = build.scratch(space.size)  # so far; infinite for a seed that did not start at 0
        self._is_seed = build.table(feeds_back(space.plan_and_arguments(problem.rates)[0]).astype(float))
        with build.subroutine("prepare") as start:
            for i in space.each(space.size):
                self._highest[i] = ZERO
        start.call_at_start()

    def take(self, request: StepRequest) -> Step:
        space, problem, (time, h) = self._space, self._problem, request[:2]
        y, after = space.in_rows(request.states), self._stage
        for i in space.each(space.size):
            self._highest[i] = where(
                equal(time, 0) & (abs(y[i]) > 0) & self._is_seed[i], INF, larger(abs(y[i]), self._highest[i])
            )
        has_surfaces = bool(problem.surfaces(problem.rates))
        with space.build.unmasked():
            self._stages(time, h, y)
            if request.needs_slopes or has_surfaces:
                for end, moment in zip(self._ends, (Moment(time, y), Moment(time + h, after)), strict=True):
                    self._scaled_slopes(moment, h, y, end)
        step = Interpolant(time, h, (y, after), self._ends)
        errors = Computed(functools.partial(weighted, self._method.transformed[3], self._k))
        norm = self._error_norm(y, errors, follows_modes=True)
        if has_surfaces:
            happens, defects = defect_crossing(space, problem, step)
            norm = norm_over_crossing(step, happens, norm, self._error_norm(y, defects, follows_modes=False))
        return Step(step, norm)

    def _stages(self, time: Expr, h: Expr, y: Array) -> None:
        space, method, k, stage, rates = self._space, self._method, self._k, self._stage, self._rates
        (a, c, weights, _), per_step = method.transformed, 1 / h
        self._system.factorise(Moment(time, y), per_step * (1 / method.diagonal))
        for number, row in enumerate(((), *method.alpha)):
            for i in space.each(space.size):
                stage[i], rates[i] = y[i] + weighted(a[number], k, i), per_step * weighted(c[number], k, i)
            space.euler(self._problem.rates, Moment(time + sum(row) * h, stage), Update(ONE, rates), rates)
            self._system.solve(rates, k[number])
        for i in space.each(space.size):
            stage[i] = y[i] + weighted(weights, k, i)

    def _scaled_slopes(self, moment: Moment, h: Expr, y: Array, into: Array) -> None:
        """The rates times the step, with the stiff part of their distance from the chord damped."""
        space, after, rates = self._space, self._stage, self._rates
        space.euler(self._problem.rates, moment, Update(h, space.zeros), rates)
        shift = 1 / (self._method.diagonal * h)
        self._system.solve(Computed(lambda i: shift * (rates[i] - (after[i] - y[i]))), into)
        for i in space.each(space.size):
            into[i] = into[i] + (after[i] - y[i])

    def _error_norm(self, y: Array, errors: Vector, *, follows_modes: bool) -> Expr:
        """The worst error as a multiple of what is allowed, relative to each state.

        A state that cannot seed growth is not followed far below its highest value. One that can has an
        absolute allowance only on its first rise from zero, or the front of a wave would dictate the step.
        """
        space, after, system = self._space, self._stage, self._system
        largest = space.reduce(larger, ZERO, space.size, lambda i: abs(y[i]))
        absolute = (0.1 * LOCAL_TOLERANCE * LOCAL_TOLERANCE) * largest

        def per_size(i: Position) -> Expr:
            start, stop = y[i], after[i]
            is_rising = (self._highest[i] <= absolute) & ((equal(start, 0)) | (stop / start > 1))
            rising = where(is_rising, absolute, 0)
            allowance = where(
                self._is_seed[i], rising, larger(rising, _FADED_FRACTION * LOCAL_TOLERANCE * self._highest[i])
            )
            return 1 / (larger(abs(start), abs(stop)) + allowance + TINY)

        found = space.build.variables("worst", [ZERO, ZERO])
        for i in space.each(space.size):
            scale, noise = per_size(i), _ROUNDING * system.terms[i] / system.damping[i] + TINY
            found[0] = maximum(found[0], (abs(errors[i]) - noise) * scale)
            found[1] = larger(abs(after[i] - y[i]) * scale, found[1])
        error, change = found.get()
        if not follows_modes:
            return error / LOCAL_TOLERANCE
        return maximum(error / LOCAL_TOLERANCE, error / (FRACTION_OF_CHANGE * change + 0.1 * _ROUNDING))


# ROS34PW2 of Rang and Angermann (2005), of order 3(2). Stiff components can lose an order.
ROS34PW2 = SparseRosenbrock(
    order=3,
    richardson_factor=3,
    diagonal=0.435866521508459,
    alpha=((0.87173304301691801,), (0.84457060015369423, -0.11299064236484185), (0, 0, 1)),
    gamma=(
        (-0.87173304301691801,),
        (-0.90338057013044082, 0.054180672388095326),
        (0.24212380706095346, -1.2232505839045147, 0.54526025533510214),
    ),
    b=(0.24212380706095346, -1.2232505839045147, 1.5452602553351020, 0.435866521508459),
    embedded=(0.37810903145369372, -0.096042292212423178, 0.5, 0.2179332607542295),
)
