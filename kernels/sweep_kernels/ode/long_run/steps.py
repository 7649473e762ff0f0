"""The two ways to step a state with its tangent: Taylor's series, and Rosenbrock's method if it is stiff."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sweep_kernels.codegen.formula import unknowns
from sweep_kernels.guards.features import Features, linear_parts, swept
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.step_control.adaptive import STRETCH, next_length
from sweep_kernels.ode.step_control.taylor_errors import LARGEST_GROWTH, tail
from sweep_kernels.ode.steppers.base import StepRequest
from sweep_kernels.ode.steppers.rosenbrock import RODAS4
from sweep_kernels.ode.steppers.taylor import TWELVE_TERMS, WrittenOut, step_along
from sweep_kernels.simulation.problem import LOCAL_TOLERANCE, TINY, Problem
from sweep_kernels.simulation.state_space.base import Moment, StateSpace
from sweep_kernels.symbolic.expr import ZERO, Expr, total, where
from sweep_kernels.symbolic.functions import any_of, equal, is_finite, larger, smaller

# The tangent's tolerance over that of the states. Its growth is wanted to a few digits only.
_TANGENT_SLACK = 1e3


class Attempt(NamedTuple):
    """A step that has been tried."""

    step: Interpolant
    is_accepted: Expr
    proposal: Expr  # for the next step


# From the space, the problem with its switches frozen, the time, the states, the proposal and the time left.
TryStep = Callable[[StateSpace, Problem, Expr, Sequence[Expr], Expr, Expr], Attempt]


def taylor_step(
    space: StateSpace, problem: Problem, time: Expr, states: Sequence[Expr], proposal: Expr, left: Expr
) -> Attempt:
    """A step as long as the last terms allow. The tangent counts, or its fast modes could go unstable."""
    size, unit = len(states) // 2, proposal * (1 / LARGEST_GROWTH)
    start = Moment(time, list(states))
    terms = WrittenOut(problem, TWELVE_TERMS, start, unit, TWELVE_TERMS.order).states
    weights = _weights(terms[:size])

    def norm(part: Sequence[Sequence[Expr]], measure: Callable[[Sequence[Expr]], Expr]) -> Expr:
        return _largest([measure(x) * weight for x, weight in zip(part, weights, strict=True)])

    of_tangent = norm(terms[size:], tail) / (_TANGENT_SLACK * norm(terms[size:], lambda x: abs(x[0])) + TINY)
    excess = larger(of_tangent, norm(terms[:size], tail)) * (1 / LOCAL_TOLERANCE)
    wanted = smaller(larger(1e-20, excess) ** (-1 / TWELVE_TERMS.order), LARGEST_GROWTH)
    reach = smaller(wanted, left / unit)
    length = where(reach < wanted, left, reach * unit)
    step = step_along(terms, start, length, reach)
    is_sound = is_finite(excess) & is_finite(total(step.stop.states[i] for i in range(size)))
    is_accepted = is_sound & ~_misses_a_feature(space, problem, step, weights)
    return Attempt(step, is_accepted, where(is_accepted, wanted * proposal, 0.5 * smaller(length, unit)))


def _largest(values: Sequence[Expr]) -> Expr:
    return functools.reduce(larger, values)


def _weights(terms: Sequence[Sequence[Expr]]) -> list[Expr]:
    """One over the size of each state: its own, so that a trough keeps its digits, unless it is leaving 0."""
    leaving = 1e-9 * _largest([abs(x[0]) for x in terms])
    floors = (1e-3 * size + TINY for size in unknowns("size", len(terms)))
    return [
        1 / (where(equal(x[0], 0), leaving, abs(x[0])) + 0.1 * abs(x[1]) + floor)
        for x, floor in zip(terms, floors, strict=True)
    ]


def _misses_a_feature(
    space: StateSpace, problem: Problem, step: Interpolant, weights: Sequence[Expr]
) -> Expr:
    """Whether the step passes over a pulse or a steep switch that its series has not felt."""
    rates = problem.rates[: len(weights)]
    parts = linear_parts(rates, [problem.time, *problem.moving])
    ends = (*step.values_of(space, parts), *step.scaled_slopes_of(space, parts))
    held = {part: swept(*(end[i] for end in ends)) for i, part in enumerate(parts)}
    features = Features(rates, held, reach=1.5)
    if features.unresolved is ZERO:
        return ZERO
    misses = space.build.variable("misses", ZERO)
    with space.build.when(space.at([features.unresolved], step.start)[0]):
        errors = space.at(features.error_bounds(), step.start)
        misses.set(any_of(errors[i] * step.length * w > LOCAL_TOLERANCE for i, w in enumerate(weights)))
    return misses.get()


def rosenbrock_step(
    space: StateSpace, problem: Problem, time: Expr, states: Sequence[Expr], proposal: Expr, left: Expr
) -> Attempt:
    lands = STRETCH * proposal >= left
    length = where(lands, left, proposal)
    step, norm = RODAS4.prepare(space, problem)(StepRequest(time, length, list(states)))[:2]
    return Attempt(step, norm <= 1, next_length(length, proposal, norm, RODAS4.order, lands))
