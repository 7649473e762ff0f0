"""What one step may have missed of a feature, such as a narrow pulse, in the rates or an observed value.

`guards/features.py` makes the bounds. This module gives it the intervals that a step sweeps, for a state in
registers or in memory, and turns the bounds into local errors.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

from sweep_kernels.guards.features import Features, linear_parts, swept
from sweep_kernels.ode.dense_output import Interpolant
from sweep_kernels.ode.steppers.base import ABSOLUTE_FRACTION
from sweep_kernels.simulation.problem import LOCAL_TOLERANCE, TINY, Problem
from sweep_kernels.simulation.state_space.base import Computed, Position, StateSpace, Vector
from sweep_kernels.symbolic.calculus import directional
from sweep_kernels.symbolic.enclosures import Interval
from sweep_kernels.symbolic.expr import ZERO, Expr, symbol, where
from sweep_kernels.symbolic.functions import equal, larger, maximum
from sweep_kernels.symbolic.graph import substitute
from sweep_kernels.symbolic.indexing import size_of

_LENGTH = symbol("(length)")
_LONG_REACH = 2  # a Taylor step has a high order, so it resolves twice the motion that RK4 does


def has_features(problem: Problem, watched: Sequence[Expr]) -> bool:
    """False if the rates and the `watched` expressions are polynomials of low degree, as for mass action."""
    roots = [*problem.rates, *watched]
    some_interval = (-_LENGTH, _LENGTH)
    given = dict.fromkeys(linear_parts(roots, [problem.time, *problem.moving]), some_interval)
    return Features(roots, given).unresolved is not ZERO


class Unresolved:
    """The features of the rates and of the `watched` expressions that a step does not resolve.

    `is_possible` is a cheap condition. The dearer bounds need be read only where it is true.
    """

    def __init__(
        self, space: StateSpace, problem: Problem, watched: Sequence[Expr], step: Interpolant
    ) -> None:
        self._space, self._problem, self._watched, self._step = space, problem, watched, step
        is_long, time = not step.is_cubic, problem.time
        roots = [*problem.rates, *watched]
        parts = linear_parts(roots, [time, *problem.moving])
        given: dict[Expr, Interval] = {}
        if problem.in_memory:
            _, slopes, ends = (dict(zip(problem.states, one, strict=True)) for one in space.layouts)
            stops = substitute(parts, {time: time + _LENGTH, **ends})
            samples: list[Vector] = [parts, stops, directional(parts, {time: _LENGTH, **slopes})]
        else:
            samples = [*step.values_of(space, parts), *step.scaled_slopes_of(space, parts)][: 3 + is_long]
            given = {x: (step.states[0][i],) * 2 for i, x in enumerate(problem.states)}
        given |= {part: swept(*(sample[k] for sample in samples)) for k, part in enumerate(parts)}
        self._features = Features(roots, given, _LONG_REACH if is_long else 1)
        self.is_possible = self._values([self._features.unresolved])[0]

    @functools.cached_property
    def errors(self) -> Vector:
        """Bounds on the local error of each state."""
        bounds = self._values(self._features.error_bounds()[: len(self._problem.rates)])
        return Computed(lambda i: self._step.length * bounds[i])

    @functools.cached_property
    def watched_errors(self) -> Vector:
        """How far each watched expression may be from what the step shows of it."""
        return self._values(self._features.error_bounds()[len(self._problem.rates) :])

    def norm(self) -> Expr:
        """The worst of those bounds, relative to its quantity's size, in local tolerances."""
        space, errors, bounds = self._space, self.errors, self.watched_errors
        (start, stop), ends = self._step.states, self._step.values_of(space, self._watched)
        absolute = ABSOLUTE_FRACTION * space.reduce(larger, ZERO, space.size, lambda i: abs(start[i]))

        def of_state(i: Position) -> Expr:
            return _multiple(
                errors[i], larger(abs(stop[i]), where(equal(start[i], 0), absolute, abs(start[i])))
            )

        def of_watched(k: Position) -> Expr:
            return _multiple(bounds[k], larger(abs(ends[0][k]), abs(ends[1][k])))

        worst = space.reduce(maximum, ZERO, space.size, of_state)
        return maximum(worst, space.reduce(maximum, ZERO, size_of(self._watched), of_watched))

    def _values(self, expressions: Sequence[Expr]) -> Vector:
        if not self._problem.in_memory or not expressions:
            return expressions
        step = self._step
        numbers = {self._problem.time: step.time, _LENGTH: step.length}
        return self._space.evaluate(
            expressions, numbers, [step.states[0], step.scaled_slopes[0], step.states[1]]
        )


def _multiple(error: Expr, size: Expr) -> Expr:
    return error / (LOCAL_TOLERANCE * size + TINY)
