"""Rosenbrock steps in registers, for stiff problems, with an exact Jacobian.

The form is that of Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.7:

    (I/(gamma h) - J) k_i = f(t + node_i h, y + sum a_ij k_j) + sum c_ij k_j / h + d_i h df/dt

The methods are stiffly accurate: the last stage is both the final correction and the error estimate.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from sweep_kernels.guards.growth import FRACTION_OF_CHANGE, growth_speed, is_searchable, longest_step
from sweep_kernels.numerics.linear import factorise, solving_work
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.events.switching_surfaces import norm_over_crossing, rates_crossing
from sweep_kernels.ode.steppers.base import ABSOLUTE_FRACTION, Step, StepRequest, TakeStep, combine
from sweep_kernels.ode.steppers.runge_kutta import regrouped
from sweep_kernels.simulation.problem import LOCAL_TOLERANCE, TINY, Problem
from sweep_kernels.simulation.state_space.base import StateSpace
from sweep_kernels.simulation.state_space.registers import listed
from sweep_kernels.symbolic.calculus import jacobian, without_overflow
from sweep_kernels.symbolic.expr import ONE, ZERO, Expr, total, where
from sweep_kernels.symbolic.functions import is_finite, larger, maximum, sqrt
from sweep_kernels.symbolic.graph import operation_count

_ROUNDING = 1e-13  # the noise in an error estimate, as a fraction of the terms that make up a rate


@dataclass(frozen=True)
class Rosenbrock:
    order: int
    richardson_factor: float
    gamma: float
    nodes: tuple[float, ...]
    d: tuple[float, ...]
    a: tuple[tuple[float, ...], ...]  # for the second stage onwards, as is c
    c: tuple[tuple[float, ...], ...]
    first_slope: tuple[float, ...]  # how far the dense output's end slopes lie from the chord's
    last_slope: tuple[float, ...]

    @property
    def stages(self) -> int:
        return len(self.nodes)

    def step_work(self, problem: Problem) -> int:
        problem = regrouped(problem)
        varying = [problem.time, *problem.moving]
        slopes = jacobian(problem.rates, problem.states)
        stages = self.stages
        evaluations = operation_count([a for row in slopes for a in row], varying)
        evaluations += stages * operation_count(problem.rates, varying)
        return evaluations + solving_work(slopes, stages) + (stages**2 + 10) * len(problem.moving)

    def prepare(self, space: StateSpace, problem: Problem) -> TakeStep:
        problem = regrouped(problem)
        return functools.partial(self._step, space, problem, _derivatives(problem))

    def _step(
        self, space: StateSpace, problem: Problem, slopes: list[list[Expr]], request: StepRequest
    ) -> Step:
        build, size, time, h = space.build, space.size, request.time, request.length
        y = listed(request.states, size)
        flat = problem.at([a for row in slopes for a in row], time, y)
        rows = [flat[i * (size + 1) : (i + 1) * (size + 1)] for i in range(size)]
        shift = (1 / self.gamma) * (1 / h)
        build.comment("Factors of I/(gamma h) - J")
        factors = factorise(
            build, [[shift * (i == j) - row[j] for j in range(size)] for i, row in enumerate(rows)]
        )
        k: list[list[Expr]] = []
        for node, d, a, c in zip(self.nodes, self.d, ((), *self.a), ((), *self.c), strict=True):
            build.comment(f"Stage {len(k) + 1}")
            stage = combine(y, a, k)
            right = problem.at(problem.rates, time + node * h, stage)
            right = combine(right, [d * h], [[row[-1] for row in rows]])
            right = combine(right, [weight * (1 / h) for weight in c], k)
            solved = zip(factors.solve(right), problem.rates, strict=True)
            k.append(build.keep("k", [ZERO if rate is ZERO else value for value, rate in solved]))
        after = combine(stage, [ONE], k[-1:])
        chord = [b - a for a, b in zip(y, after, strict=True)]
        ends = combine(chord, self.first_slope, k), combine(chord, self.last_slope, k)
        step = Interpolant(time, h, (y, after), ends)
        norm = _error_norm(y, after, k[-1], rows, time, shift)
        if problem.surfaces(problem.rates):
            crossing = rates_crossing(space, problem, step)
            crossing_norm = _error_norm(y, after, listed(crossing.errors, size), rows, time, shift)
            norm = norm_over_crossing(step, crossing.happens, norm, crossing_norm)
        if not is_searchable([row[:-1] for row in slopes]):
            norm = maximum(norm, _norm_against_change(y, after, k[-1]))
        speed = growth_speed([row[:-1] for row in rows], y, problem.at(problem.rates, time, y))
        return Step(step, norm, longest_step(speed, LOCAL_TOLERANCE))


def _derivatives(problem: Problem) -> list[list[Expr]]:
    """The derivatives of each rate, by each state and then by time."""
    moving = problem.moving
    by_moving = jacobian(without_overflow(problem.rates), [*moving, problem.time])
    columns = [moving.index(s) if s in moving else None for s in problem.states] + [-1]
    rows = [[ZERO if j is None else row[j] for j in columns] for row in by_moving]
    if problem.is_smooth():
        return rows
    # A root has an infinite slope at zero.
    return [[where(is_finite(a), a, 0) for a in row] for row in rows]


def _norm_against_change(y: Sequence[Expr], after: Sequence[Expr], errors: Sequence[Expr]) -> Expr:
    """The errors as a multiple of a fraction of the step's largest change, both relative to the states."""
    scales = [1 / (larger(abs(a), abs(b)) + TINY) for a, b in zip(y, after, strict=True)]
    change = total(abs(b - a) * scale for a, b, scale in zip(y, after, scales, strict=True))
    error = total(where(abs(a) > 0, abs(e) * scale, 0) for a, e, scale in zip(y, errors, scales, strict=True))
    return error / (FRACTION_OF_CHANGE * change + _ROUNDING)


def _error_norm(
    y: Sequence[Expr],
    after: Sequence[Expr],
    errors: Sequence[Expr],
    rows: list[list[Expr]],
    time: Expr,
    shift: Expr,
) -> Expr:
    """The errors as a multiple of what is allowed.

    They are relative: a state can fall to 1e-20 and rebound, at a time that its digits decide.
    """
    sizes = [larger(abs(a), abs(b)) for a, b in zip(y, after, strict=True)]
    absolute = ABSOLUTE_FRACTION * functools.reduce(larger, sizes, ZERO)
    worst = ZERO
    for i, (error, row) in enumerate(zip(errors, rows, strict=True)):
        terms = total(abs(slope) * size for slope, size in zip(row, [*sizes, time], strict=True))
        damping = shift + abs(row[i])
        allowed = LOCAL_TOLERANCE * (sizes[i] + where(abs(y[i]) > 0, 0, absolute)) + TINY
        ratio = abs(error) * damping / (allowed * damping + _ROUNDING * terms)
        worst += ratio * ratio
    return sqrt(worst)


_LAST_A = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950)
_DENSE_2 = (10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662)
_DENSE_3 = (-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872)

# RODAS, of order 4(3), from the same book. Stiff components can lose an order, hence a factor of 2^3 - 1.
RODAS4 = Rosenbrock(
    order=4,
    richardson_factor=7,
    gamma=0.25,
    nodes=(0, 0.386, 0.21, 0.63, 1, 1),
    d=(0.25, -0.1043, 0.1035, -0.0362, 0, 0),
    a=(
        (1.544,),
        (0.9466785280815826, 0.2557011698983284),
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        _LAST_A,
        (*_LAST_A, 1),
    ),
    c=(
        (-5.6688,),
        (-2.430093356833875, -0.2063599157091915),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
        (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
    first_slope=_DENSE_2,
    last_slope=tuple(-(second + third) for second, third in zip(_DENSE_2, _DENSE_3, strict=True)),
)
